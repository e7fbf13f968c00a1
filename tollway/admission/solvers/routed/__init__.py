"""Everything beyond the paper's model: chains, limits on links and delay, and shared instances.

A column j is one way to serve a request: a data centre for each of its functions, and a route
within its delay bound. It earns v(j) on existing instances, puts a(j, e) Mbps on the channel e, and
takes a share b(j, f, d) of the instances of the function f in the data centre d. With x(j) = 1 if
it is chosen, and a whole number m(f, d) of new instances, which each cost c(f, d) and take s(f, k)
of the resource k, every algorithm here solves:

    maximise    Σ v(j) x(j) − Σ c(f, d) m(f, d)
    subject to  Σ over a request's columns of x(j) ≤ 1                   for each request
                Σ a(j, e) x(j)    ≤ free(e)                 for each channel
                Σ b(j, f, d) x(j) ≤ spare(f, d) + m(f, d)   for each function and data centre
                Σ s(f, k) m(f, d) ≤ free(k, d)              for each resource of each data centre
"""
