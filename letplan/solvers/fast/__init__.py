"""The method `fast`. Over the spot weights x it solves

    minimise    F(x)                                  the spec's terms
    subject to  every enforced goal holds,  Dp of the target = the prescription,
                x_j = 0  or  g_j <= x_j <= most_j     the machine's limits on a spot

Where that is convex the result is the minimum, and else a local one. From the outside in:

solve          continuation: any x >= 0, then a growing penalty between 0 and g, then only deliverable weights
weight_limits  that concave penalty (Raghavachari, Oper Res 17, 1969)
lagrangian     goals and Dp by the method of multipliers (Nocedal and Wright, Numerical Optimization, 2nd ed.,
constraints      17.4; for inequalities Rockafellar, J Optim Theory Appl 12, 1973), with elastic limits (18.1)
worst_case     the worst scenario, by exponential multipliers (Tseng and Bertsekas, Math Program 60, 1993)
descent        working sets of spots (Massias, Gramfort and Salmon, ICML 2018), on a reduced model that is
                 made exact to first order (Nash, Optim Methods Softw 14, 2000)
sweeps         randomised coordinate descent with momentum (Wright, Math Program 151, 2015)
budget         fitting into the iterations or seconds given
"""
