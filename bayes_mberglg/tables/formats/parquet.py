"""Read a Parquet file."""

from functools import partial
from io import BytesIO

import pandas as pd

from ..options import Kind, Options
from ..source import check_size
from .typed import CELL_BYTES, Unreadable, assemble, needed


def read_parquet(raw: bytes, options: Options) -> pd.DataFrame:
    """Read only the columns that are needed, once their unpacked size is known to be safe."""
    from pyarrow import parquet

    pd.io.parquet.get_engine("pyarrow")  # Makes pandas' periods and intervals known to Arrow.
    file = parquet.ParquetFile(BytesIO(raw))
    stored = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    wanted = needed(stored, options)
    meta = file.metadata
    groups = [meta.row_group(index) for index in range(meta.num_row_groups)]
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    check_size(sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in wanted))
    check_size(meta.num_rows * len(wanted) * CELL_BYTES)
    table = file.read(columns=wanted)

    def load(name: str, kind: Kind) -> pd.Series:
        if extension := (table.field(name).metadata or {}).get(b"ARROW:extension:name"):
            raise Unreadable(
                f"its type {extension.decode(errors='replace')!r} is not known. Save it as "
                "numbers, text or dates"
            )
        return table.select([name]).to_pandas(
            ignore_metadata=True, integer_object_nulls=True, date_as_object=False
        )[name]

    return assemble([(name, partial(load, name)) for name in stored], options)
