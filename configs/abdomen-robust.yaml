# Abdomen, the recommended way: the target stays covered under setup and range error, with no hot spot,
# and within that fast-let lowers dose and LET x dose around it.
# A starting point for research, not a clinical protocol. Copy it and edit; docs/spec.md has every key.
version: 1

prescription: {target: CTV, dose: 55 Gy, fractions: 25, rbe: 1.1}   # the whole course, in Gy(RBE)

# 28 errors. A robust `min` is on the voxel-wise minimum over them, and a robust `max` on the maximum.
robust: {mode: voxelwise, setup_mm: 3, range_percent: 3.5}

aliases:   # names to try where the case has none of the name on the left; errors replace a PTV's margin
  CTV: [GTV, Target, ROI]
  Bowel: [SmallBowel, Bowel_Small, Bowel_Bag, Bowel_sm_planCT, Bag_Bowel, Spc_Bowel]
  Stomach: [Stomach_duo_planCT]

structures:
  CTV1cm: {ring: CTV, mm: 10}   # where an ordinary plan puts its high LET
  Healthy: {of: Body, minus: [CTV]}

objectives:   # only the ratios of weights matter; an optional term is skipped where the organ is missing
  - {structure: CTV, type: l2, value: 101%, weight: 0.5}
  - {structure: Healthy, type: l2, value: 0, weight: 0.2}
  - {structure: Bowel, type: l2, value: 0, weight: 0.005, optional: true}
  - {structure: Stomach, type: l2, value: 0, weight: 0.005, optional: true}
  - {structure: SpinalCord, type: dvh_max, value: 45 Gy, volume: 0%, weight: 1, optional: true}

let_objectives:
  - {structure: CTV1cm, quantity: let_dose, type: mean_max, value: 0, weight: 1}

goals:
  # 95%, 88%, 109% and 111%, with room for the 0.1% to which enforced goals are met.
  - {structure: CTV, metric: D98, min: 95.1%, robust: true, enforce: true}
  - {structure: CTV, metric: DC0.03cc, min: 88.1%, robust: true, enforce: true}
  - {structure: CTV, metric: D2, max: 108.88%, robust: true, enforce: true, priority: 2}
  - {structure: Body, metric: D0.03cc, max: 110.88%, robust: true, enforce: true, priority: 2}
  # Only reported: QUANTEC (Marks et al., Int J Radiat Oncol Biol Phys 76, S10, 2010), for photons.
  - {structure: Bowel, metric: D195cc, max: 45 Gy, optional: true}
  - {structure: SpinalCord, metric: D0.03cc, max: 50 Gy, optional: true}
  - {structure: Liver, metric: mean, max: 30 Gy, optional: true}
  - {structure: Kidney_L, metric: mean, max: 18 Gy, optional: true}
  - {structure: Kidney_R, metric: mean, max: 18 Gy, optional: true}

normalize: none   # the goals set the dose
solver: {method: fast-let}
