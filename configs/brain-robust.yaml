version: 1
prescription: {target: CTV, dose: 60 Gy, fractions: 30, rbe: 1.1}
robust: {mode: voxelwise, setup_mm: 3, range_percent: 3.5}
aliases:
  CTV: [GTV, GTV-1, PTV70, ROI, Target]
structures:
  CTV1cm: {ring: CTV, mm: 10}
  Healthy: {of: Body, minus: [CTV]}
objectives:
  - {structure: CTV, type: l2, value: 101%, weight: 0.5}
  - {structure: Healthy, type: l2, value: 0, weight: 0.1}
  - {structure: CTV1cm, type: l2, value: 0, weight: 0.01}
let_objectives:
  - {structure: CTV1cm, quantity: let_dose, type: mean_max, value: 0, weight: 1}
goals:
  - {structure: CTV, metric: D98, min: 95.1%, robust: true, enforce: true}
  - {structure: CTV, metric: DC0.03cc, min: 89%, robust: true, enforce: true}
  - {structure: CTV, metric: D2, max: 106.8%, robust: true, enforce: true}
  - {structure: Body, metric: D0.03cc, max: 108.8%, robust: true, enforce: true}
normalize: none
solver: {method: fast-let}
