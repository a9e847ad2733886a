# Brain, nominal and so not robust: the target's goals are constraints, and within them fast-let
# minimises the biological dose around it.
# A starting point for research, not a clinical protocol. Copy it and edit; docs/spec.md has every key.
version: 1

prescription:
  target: CTV
  dose: 60 Gy          # the whole course
  fractions: 30
  rbe: 1               # physical dose, as in the paper; clinics use 1.1

# Names to try, in order, where the case has none of the name on the left. Add your own.
# Spaces, hyphens and the way of writing the side (Lung_L, Lt Lung, Lung left) need no alias.
aliases:
  CTV: [PTV, GTV, Target]
  Chiasm: [OpticChiasm, OpticChiasma, Chiasma]

structures:
  CTV1cm: {ring: CTV, mm: 10}          # where an ordinary plan puts its high LET
  Healthy: {of: Body, minus: [CTV]}

# Terms for every method. Only the ratios of weights matter. 100% is the prescription.
objectives:
  # The goals below hold the target. These terms keep its dose even, and the voxels beyond D98 and D2 in check.
  - {structure: CTV, type: l2, value: 102%, weight: 0.5}
  - {structure: CTV, type: dvh_min, value: 95%, volume: 100%, weight: 5}
  - {structure: CTV, type: dvh_max, value: 110%, volume: 0%, weight: 5}
  - {structure: Healthy, type: l2, value: 0, weight: 0.03}
  # An optional term is skipped, with a notice, where the case lacks the organ.
  - {structure: Brainstem, type: l2, value: 0, weight: 0.002, optional: true}
  - {structure: Brainstem, type: dvh_max, value: 54 Gy, volume: 0%, weight: 1, optional: true}
  - {structure: Chiasm, type: dvh_max, value: 50 Gy, volume: 0%, weight: 1, optional: true}

# Terms that only the -let methods add. Biological dose is d (1 + 0.04 LET).
let_objectives:
  - {structure: CTV1cm, quantity: bio_dose, type: l2, value: 0, weight: 0.05}

# Reported as met or missed; with `enforce` the fast methods must meet them.
# Target: 95% to 107% of the prescription (ICRU Report 50), read at D98 and D2 (ICRU Report 83).
# Organs: QUANTEC (Marks et al., Int J Radiat Oncol Biol Phys 76, S10, 2010), for photons at about 2 Gy a fraction.
goals:
  - {structure: CTV, metric: D98, min: 95%, enforce: true}
  - {structure: CTV, metric: D2, max: 107%, enforce: true}
  - {structure: Brainstem, metric: D1cc, max: 59 Gy, optional: true}
  - {structure: Chiasm, metric: D0.03cc, max: 55 Gy, optional: true}
  # No hidden cold or hot spot: 90%, 110% and 107%, less the 0.1% to which enforced goals are met.
  - {structure: CTV, metric: DC0.03cc, min: 90.1%, enforce: true}
  - {structure: CTV, metric: D0.03cc, max: 109.8%, enforce: true}
  - {structure: Healthy, metric: D0.03cc, max: 106.8%, enforce: true}

# min_spot_protons: 5e6   # the lightest spot, per fraction; by default the machine's, or else this
normalize: D95          # scale the plan so that 95% of the target gets the prescription
solver:
  method: fast-let
