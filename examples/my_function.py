"""A network function of your own: it marks a request's packets for expedited forwarding.

Name it in a scenario, and start the testbed from the project's folder:

    functions:
      - {name: voice, size: 2, kind: "examples.my_function:Expedite"}
"""

from tollway.testbed.functions import Kind


class Expedite(Kind):
    rules = """
        counter marked {}
        chain expedite {
            type filter hook forward priority mangle
            meta mark & 1 == $forward ip dscp set ef counter name marked
        }"""
