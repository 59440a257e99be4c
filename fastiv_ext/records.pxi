# Where a delimited text's records end, and how many fields each has.

from libc.string cimport memchr

cdef enum:
    LINE_FEED = 10
    RETURN = 13
    QUOTE = 34


cdef inline Py_ssize_t occurrences(
    const unsigned char* text, Py_ssize_t start, Py_ssize_t stop, unsigned char wanted
) noexcept nogil:
    cdef Py_ssize_t total = 0, k, end
    cdef unsigned char part  # a count in bytes is one that the compiler vectorises
    while start < stop:
        part, end = 0, min(start + 224, stop)
        for k in range(start, end):
            part += text[k] == wanted
        total += part
        start = end
    return total


cdef inline Py_ssize_t next_place(
    const unsigned char* text, Py_ssize_t start, Py_ssize_t size, unsigned char wanted
) noexcept nogil:
    cdef const unsigned char* found = <const unsigned char*>memchr(
        text + start, wanted, size - start
    )
    return size if found == NULL else found - text


cdef Py_ssize_t scan_records(
    const unsigned char* text,
    Py_ssize_t size,
    unsigned char delimiter,
    Py_ssize_t* ends,
    Py_ssize_t* counts,
) noexcept nogil:
    """Fill `ends` and `counts`, and return the number of records, or -1 for malformed CSV."""
    cdef Py_ssize_t start = 0, records = 0, fields = 1, end
    cdef Py_ssize_t quote = next_place(text, 0, size, QUOTE)
    cdef Py_ssize_t carriage = next_place(text, 0, size, RETURN)
    while carriage < size:
        if text[carriage + 1] != LINE_FEED:
            return -1
        carriage = next_place(text, carriage + 1, size, RETURN)
    end = -1
    while start < size:
        if end < start:
            end = next_place(text, start, size, LINE_FEED)
        fields += occurrences(text, start, min(end, quote), delimiter)
        if end < quote:
            ends[records], counts[records] = end, fields
            records, fields, start = records + 1, 1, end + 1
            continue
        # A doubled quotation mark counts as a closing one and then an opening one.
        if quote and text[quote - 1] not in (delimiter, LINE_FEED, QUOTE):
            return -1
        start = next_place(text, quote + 1, size, QUOTE) + 1
        if start > size or text[start] not in (delimiter, LINE_FEED, RETURN, QUOTE):
            return -1
        quote = next_place(text, start, size, QUOTE)
    return records


def find_records(const unsigned char[::1] text, unsigned char delimiter):
    """Return the offsets of the records' line feeds, and their numbers of fields.

    Return None if a quotation mark or a carriage return is not where the CSV standard has it.
    """
    cdef Py_ssize_t size = text.shape[0], lines, records
    if size == 0 or text[size - 1] != LINE_FEED:
        raise ValueError("the text must end in a line feed")
    with nogil:
        lines = occurrences(&text[0], 0, size, LINE_FEED)
    found = np.empty((2, lines), dtype=np.intp)
    cdef Py_ssize_t[:, ::1] out = found
    with nogil:
        records = scan_records(&text[0], size, delimiter, &out[0, 0], &out[1, 0])
    return None if records < 0 else (found[0, :records], found[1, :records])
