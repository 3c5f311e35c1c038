"""The largest input that is accepted. Each limit lies well above real use."""

MAX_BOX = 2048
MAX_ROWS = 20_000_000
MAX_COLUMNS = 1024
MAX_TABLES = 100_000
MAX_LINE_BYTES = 1 << 20
MAX_STAR_BYTES = 32 << 30
MAX_OPTICS_GROUPS = 100_000
MAX_ZERNIKE_TERMS = 128
