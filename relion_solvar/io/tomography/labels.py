"""The RELION labels of tomography."""

PARTICLES_FILE = "rlnTomoParticlesFile"
TOMOGRAMS_FILE = "rlnTomoTomogramsFile"
TRAJECTORIES_FILE = "rlnTomoTrajectoriesFile"
MANIFOLDS_FILE = "rlnTomoManifoldsFile"

SERIES_NAME = "rlnTomoName"
SERIES_FILE = "rlnTomoTiltSeriesStarFile"
SERIES_STACK = "rlnTomoTiltSeriesName"
SERIES_PIXEL_SIZE = "rlnTomoTiltSeriesPixelSize"
HAND = "rlnTomoHand"
SIZE = ("rlnTomoSizeX", "rlnTomoSizeY", "rlnTomoSizeZ")

TILT_ANGLES = ("rlnTomoZRot", "rlnTomoYTilt", "rlnTomoXTilt")
TILT_MATRIX = ("rlnTomoProjX", "rlnTomoProjY", "rlnTomoProjZ")
DOSE = "rlnMicrographPreExposure"

ARE_2D_STACKS = "rlnTomoSubTomosAre2DStacks"
PARTICLE_NAME = "rlnTomoParticleName"
VISIBLE = "rlnTomoVisibleFrames"
CENTRE_ANGSTROM = ("rlnCenteredCoordinateXAngst", "rlnCenteredCoordinateYAngst", "rlnCenteredCoordinateZAngst")
COORDINATE_PIXELS = ("rlnCoordinateX", "rlnCoordinateY", "rlnCoordinateZ")
ORIGIN_ANGSTROM = ("rlnOriginXAngst", "rlnOriginYAngst", "rlnOriginZAngst")
SUBTOMOGRAM_ANGLES = ("rlnTomoSubtomogramRot", "rlnTomoSubtomogramTilt", "rlnTomoSubtomogramPsi")
