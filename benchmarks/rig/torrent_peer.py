"""One libtorrent peer: TORRENT FOLDER ADDRESS. Each step waits for a line, and answers with one."""

import sys
import time
from collections.abc import Callable

import libtorrent as lt

TIMEOUT_SECONDS = 300


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("libtorrent did not finish")
        time.sleep(0.01)


def main(torrent: str, folder: str, address: str) -> None:
    session = lt.session(
        {
            "listen_interfaces": f"{address}:0",
            "outgoing_interfaces": address,
            "enable_dht": False,
            "dht_bootstrap_nodes": "",
            "enable_lsd": False,
            "enable_upnp": False,
            "enable_natpmp": False,
            # All in its favour on a LAN: plain TCP, and nobody waits for an upload slot.
            "enable_outgoing_utp": False,
            "enable_incoming_utp": False,
            "unchoke_slots_limit": -1,
            "allow_multiple_connections_per_ip": True,
        }
    )
    parameters = lt.load_torrent_file(torrent)
    parameters.save_path = folder
    parameters.flags &= ~(lt.torrent_flags.auto_managed | lt.torrent_flags.paused)
    until(session.listen_port)
    input(f"{address}:{session.listen_port()}\n")

    handle, states = session.add_torrent(parameters), lt.torrent_status.states
    until(lambda: handle.status().state in (states.downloading, states.finished, states.seeding))
    for endpoint in input("checked\n").split():
        host, port = endpoint.split(":")
        handle.connect_peer((host, int(port)))
    until(lambda: handle.status().is_seeding)
    input("complete\n")

    time.sleep(1.5)  # Its counters are brought up to date once a second.
    print(handle.status().total_upload, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
