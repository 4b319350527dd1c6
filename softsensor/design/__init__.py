"""The analysis behind `softsensor check`: will these sensors do, and how fast.

`inputs` and `reference` make a noise-free run of the plant. On it, `precision` finds how well each quantity can be
known, `response` how an observer behaves, `faults` what would be noticed, and `slips` what is probably not meant.
`review` gathers these, and `report` and `trials` word them. `starter` writes the config that `init` begins with.
"""
