"""A network function of your own: it marks a request's packets for expedited forwarding.

Name it in a scenario, and start the testbed and the controller from the project's folder:

    functions:
      - {name: voice, size: 2, kind: "examples.my_function:Expedite"}

A request may choose another class of service, with `"config": {"voice": {"dscp": 34}}`.
"""

from pydantic import Field

from tollway.testbed.functions import FunctionConfig, Kind


class Expedite(Kind):
    class Config(FunctionConfig):
        dscp: int = Field(default=46, ge=0, le=63)

    rules = """
        counter marked {}
        chain expedite {
            type filter hook forward priority mangle
            meta mark & 1 == $forward meta mark vmap @requests
        }"""

    def request_rules(self, instance):
        return [f"ip dscp set {self.config(instance).dscp} counter name marked"]
