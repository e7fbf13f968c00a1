"""The built-in algorithms and policies by name. Each is imported when it is first used."""

DEFAULT_ALGORITHM = "auction"
DEFAULT_POLICY = "priced"

ALGORITHMS = {
    "auction": "tollway.admission.solvers.auction:auction",
    "approx": "tollway.admission.solvers.assignment.approx:approx",
    "greedy": "tollway.admission.solvers.assignment.greedy:greedy",
    "greedy-fill": "tollway.admission.solvers.assignment.greedy:greedy_fill",
    "ilp": "tollway.admission.solvers.ilp:ilp",
    "first-fit": "tollway.admission.baselines:first_fit",
    "greedy-profit": "tollway.admission.baselines:greedy_profit",
    "least-loaded": "tollway.admission.baselines:least_loaded",
    "random": "tollway.admission.baselines:random_fit",
}
ASSIGNMENT_ONLY = ("approx", "greedy", "greedy-fill")
"""The algorithms that take nothing beyond the paper's model."""

POLICIES = {
    "priced": "tollway.admission.policies.priced.policy:Priced",
    "online": "tollway.admission.policies.online:Online",
    "non-mig": "tollway.admission.policies.online:NonMig",
    "non-rel": "tollway.admission.policies.online:NonRel",
    "non-mig-rel": "tollway.admission.policies.online:NonMigRel",
    "exp-cost": "tollway.admission.policies.baselines:ExpCost",
    "dual-descent": "tollway.admission.policies.baselines:DualDescent",
}
