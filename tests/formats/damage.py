"""Damage a file as disks, editors and people do."""

from hypothesis import strategies as st

_SCRAPS = [
    *(bytes([byte]) for byte in b"\0\xff\n\r\t \"'[]{}()<>,;:#&*-\\.0"),
    *b"-1 1e999 nan null true [] {} \\ud800 &#0; \xc2\xb2 \xef\xbb\xbf 1,234".split(),
    b"9" * 5000,
    b"[" * 100,
]


@st.composite
def damaged(draw, data):
    random = draw(st.randoms(use_true_random=True))
    for _ in range(random.randint(1, 3)):
        start = random.randint(0, len(data))
        end = start + random.choice([0, 1, 1, 2, 5, 40, len(data)])
        source = random.randint(0, len(data))
        patch = random.choice([b"", random.choice(_SCRAPS), data[source : source + 30]])
        data = data[:start] + patch + data[end:]
    return data
