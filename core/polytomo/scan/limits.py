"""The largest scan that is accepted. Each limit lies well above a clinical scan, and past it the refusal is quick."""

BINS = 128
VIEWS = 2_000_000
ROWS = COLUMNS = 32_768
FRAME_VALUES = 1 << 28  # Bins × rows × columns: one view must fit in memory.
VALUES = 1 << 38
CHUNK_BYTES = 1 << 30  # Decoded. A shard may be larger, since it is read in parts.
CHUNKS = 1 << 24
FILES = 4_000_000
METADATA_BYTES = 64 << 20
PATH_BYTES = 1024
ZIP_GROWTH = 200
ZIP_FREE_BYTES = 128 << 20  # A zip that unpacks to less may grow by any factor.
LENGTH_MM = 1e9
FRAMES = 100_000
LAYERS = 64  # In one stack of a slab scan.
VOLUME_SIDE = 65_536
VOXELS = 8192**3
