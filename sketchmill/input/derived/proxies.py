"""This module finds the client behind trusted proxies, and the network of a client."""

import ipaddress

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.errors import param
from sketchmill.input.byte_search import CLOSE_BRACKET, COMMA, OPEN_BRACKET, PLUS, QUOTE, SPACE
from sketchmill.input.derived.evaluation import Inputs, joined_buffers
from sketchmill.input.values import web
from sketchmill.input.values.addresses import networks_of, packed_addresses, within_networks

# No request passes this many proxies, and each one costs a turn of Python.
_MAX_HOPS = 64


def network(inputs: Inputs) -> Spans:
    """Return the /24 or /48 of each client. A host name has none."""
    return networks_of(inputs.values)


def client(inputs: Inputs) -> Spans:
    """Return the last address of each request's path that is not a trusted proxy.

    The path is the forwarded list followed by the address that connected. A client can write
    anything at the start of the list, so it is read from its end. The search also stops at the
    first address, and before an entry that is no address. nginx's real_ip_recursive does the same.
    """
    networks = [ipaddress.ip_network(each) for each in inputs.options.trusted_proxy]
    count, lists = inputs.count, joined_buffers(*inputs.columns)
    found = Spans(lists.data, *np.zeros((2, count), np.int64))
    rows = np.arange(count)
    has_stopped_at_proxy = False
    # Each turn takes one entry from the lists of the rows whose client is still a trusted proxy.
    for _ in range(_MAX_HOPS):
        entries = Spans(lists.data, *np.zeros((2, len(rows)), np.int64))
        _pop_entries(*lists, count, rows, entries.starts, entries.ends)
        entries = web.address(entries)
        packed, versions = packed_addresses(entries)
        is_first = ~found.present[rows]
        is_taken = (versions > 0) | is_first
        has_stopped_at_proxy |= not is_taken.all()
        found.starts[rows[is_taken]] = entries.starts[is_taken]
        found.ends[rows[is_taken]] = entries.ends[is_taken]
        is_trusted = within_networks(packed, versions, networks)
        rows = rows[is_trusted | (is_first & _is_unix_socket(entries))]
        if not len(rows):
            break
    if has_stopped_at_proxy or len(rows):
        inputs.warn(
            'some requests of a trusted proxy have no other forwarded address, so their "client" '
            "is the proxy"
            if len(inputs.columns) > 1
            else f"no field has the forwarded list, so {param('trusted_proxy')} leaves a proxy as "
            f'"client"; name $http_x_forwarded_for in {param("log_format")}'
        )
    return found


def _is_unix_socket(entries: Spans) -> Flags:
    """Flag nginx's name for a peer on a Unix socket, which can only be a proxy on the machine."""
    # The port has been cut from "unix:".
    flags: Flags = entries.ends - entries.starts == len("unix")
    for index, byte in enumerate(b"unix"):
        flags &= entries.data[entries.starts + index] == byte
    return flags


@inlined
def _is_separator(byte: int) -> bool:
    # IIS writes a plus for a space, and Caddy writes the list as JSON.
    return byte == COMMA or byte == SPACE or byte == PLUS or byte == QUOTE


@kernel
def _pop_entries(
    data: Bytes, starts: Integers, ends: Integers, count: int, rows: Integers,
    entry_starts: Integers, entry_ends: Integers,
) -> None:  # fmt: skip
    """Remove the last entry from the first of each row's lists that still has one."""
    for index in range(len(rows)):
        part = rows[index]
        while part < len(starts):
            first, end = starts[part], ends[part]
            while end > first and _is_separator(byte_at(data, end - 1)):
                end -= 1
            start = end
            while start > first and not _is_separator(byte_at(data, start - 1)):
                start -= 1
            ends[part], byte = start, byte_at(data, start)
            if start == end:
                part += count
            elif end - start > 1 or (byte != OPEN_BRACKET and byte != CLOSE_BRACKET):
                entry_starts[index], entry_ends[index] = start, end
                break
