"""Chains, link capacities and delay bounds.

A column j is one way to serve a request: a data centre for each of its functions, and a route
within its delay bound. It earns v(j) on existing instances, puts a(j, e) Mbps on the arc e, and
takes b(j, f, d) instances of the function f in the data centre d. With x(j) = 1 if it is chosen,
and m(f, d) new instances of size s(f) and cost c(f, d), every algorithm here solves:

    maximise    Σ v(j) x(j) − Σ c(f, d) m(f, d)
    subject to  Σ over a request's columns of x(j) ≤ 1                  for each request
                Σ a(j, e) x(j)    ≤ free(e)                for each arc
                Σ b(j, f, d) x(j) ≤ idle(f, d) + m(f, d)   for each function and data centre
                Σ s(f) m(f, d)    ≤ free(d)                for each data centre
"""
