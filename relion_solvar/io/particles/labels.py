"""The RELION labels that describe a particle set."""

IMAGE_NAME = "rlnImageName"
MICROGRAPH_NAME = "rlnMicrographName"
OPTICS_GROUP = "rlnOpticsGroup"
HALF = "rlnRandomSubset"
ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
ORIGIN_ANGSTROM = ("rlnOriginXAngst", "rlnOriginYAngst")
ORIGIN_PIXELS = ("rlnOriginX", "rlnOriginY")
DEFOCUS = ("rlnDefocusU", "rlnDefocusV")
DEFOCUS_ANGLE = "rlnDefocusAngle"
MICROSCOPE = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")
PIXEL_SIZE = ("rlnImagePixelSize", "rlnPixelSize")  # either; the second is from Warp
MAGNIFICATION = ("rlnDetectorPixelSize", "rlnMagnification")  # both
BOX = "rlnImageSize"
MAG_MATRIX = ("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")
BEAM_TILT = ("rlnBeamTiltX", "rlnBeamTiltY")
ZERNIKE = ("rlnOddZernike", "rlnEvenZernike")
PHASE_FLIPPED = "rlnCtfDataArePhaseFlipped"
CTF_CORRECTED = "rlnCtfDataAreCtfCorrected"
CTF_FLAGS = ("rlnCtfDataAreCtfPremultiplied", PHASE_FLIPPED, CTF_CORRECTED)
CLASS = "rlnClassNumber"
COORDINATES = ("rlnCoordinateX", "rlnCoordinateY")
ORIGINAL_NAME = "rlnImageOriginalName"
TUBE = "rlnHelicalTubeID"

_KNOWN = (
    *(IMAGE_NAME, MICROGRAPH_NAME, OPTICS_GROUP, HALF, DEFOCUS_ANGLE, BOX, CLASS, ORIGINAL_NAME, TUBE),
    *ANGLES,
    *ORIGIN_ANGSTROM,
    *ORIGIN_PIXELS,
    *DEFOCUS,
    *MICROSCOPE,
    *PIXEL_SIZE,
    *MAGNIFICATION,
    *MAG_MATRIX,
    *BEAM_TILT,
    *ZERNIKE,
    *CTF_FLAGS,
    *("rlnOpticsGroupName", "rlnImageDimensionality", "rlnMtfFileName", "rlnMicrographOriginalPixelSize"),
    *("rlnPhaseShift", "rlnCtfBfactor", "rlnCtfScalefactor"),
)
_SPELLING = {label.lower(): label for label in _KNOWN}


def relion_spelling(label: str) -> str:
    """A label that we read, in the only letter case that RELION accepts. Others are returned as they are."""
    return _SPELLING.get(label.lower(), label)
