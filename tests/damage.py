"""Random edits to the bytes of a file."""

from hypothesis import strategies as st

PIECES = [
    *(char.encode() for char in "\n\r\t ,;:.'\"%#=[]{}()-+*/^\\0129eZ"),
    *(b"", b"\0", b"\xff", b"\xef\xbb\xbf", b"...", b"nan", b"Inf", b"1e308", b"9" * 30, b"end"),
    *(text.encode() for text in "光²٣"),
]
edits = st.lists(
    st.tuples(
        st.integers(0, 6000),
        st.integers(0, 3) | st.integers(0, 60),
        st.sampled_from(PIECES) | st.binary(max_size=8),
    ),
    min_size=1,
    max_size=3,
)


def damaged(data, edits):
    for position, length, piece in edits:
        start = position % (len(data) + 1)
        data = data[:start] + piece + data[start + length :]
    return data
