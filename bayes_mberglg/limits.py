"""Sizes far above real use, past which input is refused before memory is allocated."""

MAX_FORMULA_CHARACTERS = 10_000
MAX_FORMULA_TERMS = 2_000
MAX_DESIGN_COLUMNS = 1_000
MAX_DESIGN_CELLS = 1_000_000_000
MAX_PERSON_PERIOD_ROWS = 50_000_000
MAX_FILE_BYTES = 4 * 1024**3
