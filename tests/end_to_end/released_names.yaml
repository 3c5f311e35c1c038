flags:
  main: box config dry_run epochs focus_mask gpu highpass in_3dref in_mask in_parts invert_contrast
    j kernel max_dose max_memory max_tilts o objective optimiser phase_flipped processes projector
    rank refine_contrast refine_poses refine_subtracted reject_junk scratch_dir search_poses seed
    shortcuts states sym version
  select: config gpu in_parts invert j max_memory o outliers range scratch_dir seed selection state
    version
  reconstruct: at config gpu in_parts j max_memory o scratch_dir seed states version
  trajectory: between component config frames gpu in_parts j max_memory o scratch_dir seed version
  simulate: angle_error box coloured_noise contrast_sd cutoff flaws junk lost margin molecules outlier_kind
    outliers particles piece pixel_size premultiplied renderer scene seed shift_error snr tilts
  check: box gpu j
  domain: config gpu in_mask in_parts j max_memory o processes scratch_dir seed state version
files: RELION_JOB_EXIT_SUCCESS RELION_OUTPUT_NODES.star components/componentN.mrc latents.csv
  latents.star logfile.pdf mask.mrc methods.txt model/fit.npz model/halves.npz model/states.npz moving_mask.mrc
  options.yaml report.html run_classN.mrc run_data.star run_data_cleaned.star run_data_states.star
  run_halfN_classN_unfil.mrc run_model.star states/run_halfN_stateN_unfil.mrc states/run_stateN.mrc
  states/run_stateN.star variance.mrc
columns:
  run_data.star:
    optics: rlnAmplitudeContrast rlnImageDimensionality rlnImagePixelSize rlnImageSize rlnOpticsGroup
      rlnOpticsGroupName rlnSphericalAberration rlnVoltage
    particles: rlnAnglePsi rlnAngleRot rlnAngleTilt rlnDefocusAngle rlnDefocusU rlnDefocusV rlnImageName
      rlnMicrographName rlnOpticsGroup rlnOriginXAngst rlnOriginYAngst rlnRandomSubset
  latents.star:
    latents: rlnImageName solvarContrast solvarLatentN solvarLatentSigmaN solvarOutlier solvarOutlierScore
      solvarState solvarUmapN
  run_model.star:
    general: rlnImagePixelSize rlnImageSize solvarClasses solvarConsensusResolution solvarContrastInverted
      solvarFormatVersion solvarRank solvarStates solvarStatesAreDistinct solvarSymmetry solvarWorkingBox
    states: solvarClass solvarClosedLoop solvarDegreesOfFreedom solvarLatentN solvarMap solvarMovingResolution
      solvarParticles solvarPopulation solvarPopulationError solvarResolution solvarState
    fsc: rlnResolution rlnSpectralIndex solvarConsensusFsc solvarMovingFscN solvarStateFscN
    noise: rlnResolution rlnSpectralIndex solvarNoiseGroupN
    components: solvarAgreement solvarComponent solvarEigenvalue solvarEvidence solvarNoiseEigenvalue
      solvarResolution solvarSupported
    component_fsc: rlnResolution rlnSpectralIndex solvarComponentFscN
  RELION_OUTPUT_NODES.star:
    output_nodes: rlnPipeLineNodeName rlnPipeLineNodeType rlnPipeLineNodeTypeLabel
  run_data_cleaned.star:
    optics: rlnAmplitudeContrast rlnImageDimensionality rlnImagePixelSize rlnImageSize rlnOpticsGroup
      rlnOpticsGroupName rlnSphericalAberration rlnVoltage
    particles: rlnAnglePsi rlnAngleRot rlnAngleTilt rlnDefocusAngle rlnDefocusU rlnDefocusV rlnImageName
      rlnMicrographName rlnOpticsGroup rlnOriginXAngst rlnOriginYAngst rlnRandomSubset
  run_data_states.star:
    optics: rlnAmplitudeContrast rlnImageDimensionality rlnImagePixelSize rlnImageSize rlnOpticsGroup
      rlnOpticsGroupName rlnSphericalAberration rlnVoltage
    particles: rlnAnglePsi rlnAngleRot rlnAngleTilt rlnClassNumber rlnDefocusAngle rlnDefocusU rlnDefocusV
      rlnImageName rlnMicrographName rlnOpticsGroup rlnOriginXAngst rlnOriginYAngst rlnRandomSubset
