"""The sizes that steer the tracker.

Other modules read each size as ``tuning.NAME``, so that a test can shrink it and give a small state
a tall tree of parts.
"""

# The sizes in this first section decide where a state is cut into parts. A load does not depend on
# them. But after a change to one, the next save of every large state writes all its parts again.

# The most characters of JSON, as the encoder estimates them, that a value may take and still be
# encoded in one piece. A value that takes more is a large value.
MAX_UNSPLIT = 4096

# A chunk has at least CHUNK_MIN characters, unless it is the last. From there on, each character
# ends it with a chance of one in CHUNK_SPREAD, and the item that reaches CHUNK_MAX always does.
CHUNK_MIN = 768
CHUNK_SPREAD = 1024
CHUNK_MAX = 4096

# The same three sizes for a group, counted in keys.
GROUP_MIN = 16
GROUP_SPREAD = 24
GROUP_MAX = 96

# The most keys that a large value lists in its own text. More are gathered into groups.
MAX_INLINE_KEYS = 32

# A long str or bytes is treated as a list of pieces of this length.
PIECE_LENGTH = 1024

# The sizes in this second section trade one cost for another.

# A large value whose read log would have this many references gets no log. When something in it
# changes, checking it twice (as a whole, and then chunk by chunk) would cost too much.
HEAVY_LOG = 2000

# A small state gets a read log once it has stayed the same for this many scans in a row.
UNCHANGED_SCANS_BEFORE_LOG = 3

# A new pass encodes this many characters before it may pause, so that the changes of an ordinary
# step never need a second call of ``scan``.
LEAST_WORK = 8192

# After this many paused passes in a row, the next pass does not pause. Some values are encoded by
# every pass, such as a property that gives a new list each time, so the pausing could have no end.
MAX_PAUSED_PASSES = 2
