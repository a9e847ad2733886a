# Published outcome models. An entry has the keys of its kind of model, as in a spec. Its structures are the
# names that a spec fills in. A logistic one may have `factors`: what each level adds to the intercept.
# `source` says where the numbers were read.

polo:  # a kind of its own, whose coefficients are part of its formula
  model: polo
  about:
    end_point: late contrast-enhancing brain lesions on MRI
    patients: adults and children with low-grade glioma, treated with protons; brain outside the GTV
    source: >-
      Bahn et al., Int J Radiat Oncol Biol Phys 107 (2020) 571, with the volume correction of Ortkamp et al.,
      Med Phys 53 (2026) e70395; read in pyRadPlan, quantities/_polo_base.py
    dose: physical
    fraction_gy: [1.8, 2]
    prescription_gy: [45, 60]

xerostomia-2:
  model: logistic
  about: &xerostomia
    end_point: dry mouth, grade 2 or more
    patients: head and neck cancer, primary radiotherapy; the source does not describe the cohort
    source: >-
      read in Juliana.jl, src/Ntcp.jl, a port of the sheet in use at PSI. It appears to be the model of the
      Dutch national protocol, which that file does not name
    dose: rbe-weighted
    # Not from a source: what letplan takes for conventional fractionation where the source has no range.
    fraction_gy: &conventional [1.8, 2.2]
  intercept: -2.2951
  predictors:
    - {structure: Parotid_L, metric: mean, power: 0.5, coefficient: 0.0996}
    - {structure: Parotid_R, metric: mean, power: 0.5, coefficient: 0.0996}
    - {structure: Submandibulars, metric: mean, coefficient: 0.0182}
  factors:
    baseline: {none: 0, mild: 0.495, moderate: 1.207, severe: 1.207}

xerostomia-3:
  model: logistic
  about: {<<: *xerostomia, end_point: "dry mouth, grade 3 or more"}
  intercept: -3.7286
  predictors:
    - {structure: Parotid_L, metric: mean, power: 0.5, coefficient: 0.0855}
    - {structure: Parotid_R, metric: mean, power: 0.5, coefficient: 0.0855}
    - {structure: Submandibulars, metric: mean, coefficient: 0.0156}
  factors:
    baseline: {none: 0, mild: 0.4249, moderate: 1.0361, severe: 1.0361}

dysphagia-2:
  model: logistic
  about: {<<: *xerostomia, end_point: "difficulty in swallowing, grade 2 or more"}
  intercept: -4.0536
  predictors:
    - {structure: OralCavity, metric: mean, coefficient: 0.03}
    - {structure: PCM_Sup, metric: mean, coefficient: 0.0236}
    - {structure: PCM_Med, metric: mean, coefficient: 0.0095}
    - {structure: PCM_Inf, metric: mean, coefficient: 0.0133}
  factors:
    baseline: {"0": 0, "1": 0, "2": 0.9382, "3": 1.29, "4": 1.29, "5": 1.29}
    site: {oral cavity: 0, pharynx: -0.6281, larynx: -0.7711}

dysphagia-3:
  model: logistic
  about: {<<: *xerostomia, end_point: "difficulty in swallowing, grade 3 or more"}
  intercept: -7.6174
  predictors:
    - {structure: OralCavity, metric: mean, coefficient: 0.0259}
    - {structure: PCM_Sup, metric: mean, coefficient: 0.0203}
    - {structure: PCM_Med, metric: mean, coefficient: 0.0303}
    - {structure: PCM_Inf, metric: mean, coefficient: 0.0341}
  factors:
    baseline: {"0": 0, "1": 0, "2": 0.5738, "3": 1.4718, "4": 1.4718, "5": 1.4718}
    site: {oral cavity: 0, pharynx: 0.0387, larynx: -0.5303}

brain-necrosis:
  model: lkb
  about: &burman
    end_point: necrosis or infarction of the brain
    patients: no cohort, but the tolerance doses that Emami et al. (1991) drew from literature and experience
    source: >-
      Burman et al., Int J Radiat Oncol Biol Phys 21 (1991) 123, Table 1; read as transcribed in the tests of
      rbGyanX 1.5.0
    dose: rbe-weighted
    fraction_gy: *conventional
  structure: Brain
  td50: 60
  m: 0.15
  n: 0.25

brainstem-necrosis:
  model: lkb
  about: {<<: *burman, end_point: necrosis or infarction of the brainstem}
  structure: Brainstem
  td50: 65
  m: 0.14
  n: 0.16

pneumonitis:
  model: lkb
  about:
    end_point: radiation pneumonitis, by the criteria of SWOG
    patients: 382 with breast cancer, lymphoma or non-small-cell lung cancer, at two centres
    source: >-
      Seppenwoolde et al., Int J Radiat Oncol Biol Phys 55 (2003) 724; read in its abstract. That corrects for
      the dose a fraction with no alpha/beta stated: 3 Gy is that of pyCERR's model of pneumonitis
    dose: rbe-weighted
    fraction_gy: *conventional
  structure: Lungs
  td50: 30.8
  m: 0.37
  n: 1
  alpha_beta: 3

rectal-bleeding:
  model: lkb
  about:
    end_point: late rectal toxicity or bleeding, grade 2 or more
    patients: four clinical series, mostly of prostate cancer treated with conformal photons
    source: >-
      QUANTEC, Int J Radiat Oncol Biol Phys 76 (2010) S123; read in its abstract, and with alpha/beta in
      pyCERR, cerr/roe/model_parameters
    dose: rbe-weighted
    fraction_gy: *conventional
  structure: Rectum
  td50: 76.9
  m: 0.13
  n: 0.09
  alpha_beta: 3
