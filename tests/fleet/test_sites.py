"""Sites in network namespaces. A host hears only the multicast of its own site."""

import random

import pytest
from hosts import SUBNET
from processes import wait_until
from scenes import KIB, MIB, overwrite, random_bytes

pytestmark = pytest.mark.slow


class Sites:
    """The hub is host 0, and device n is host n."""

    def __init__(self, lan, start_fleet, sites, deaf=()):
        self.lan = lan(1 + len(sites))
        self._sites = dict(enumerate(sites, 1))
        self.fleet = start_fleet("--listen", "0.0.0.0:1883", prefix=self.lan.hosts[0].prefix)
        for n, site in self._sites.items():
            heard = [m for m in self._sites if m == n or (self._sites[m] == site and n not in deaf)]
            others = "ip saddr != { " + ", ".join(f"{SUBNET}.{m + 1}" for m in heard) + " }"
            self.lan.hosts[n].run(
                "nft add table ip site",
                "nft 'add chain ip site in { type filter hook prerouting priority -450; }'",
                f"nft 'add rule ip site in ip daddr 239.0.0.0/8 {others} drop'",
                f"nft add rule ip site in ip saddr {SUBNET}.1 counter",
            )
            self.follow(n)
        for n in self._sites:
            self.fleet.hub.says(f"pi{n} has joined")

    def follow(self, n):
        options = "--site", self._sites[n]
        return self.fleet.follow(f"pi{n}", *options, check=None, prefix=self.lan.hosts[n].prefix)

    def received_bytes(self, n):
        """From the hub's host, as the kernel has counted them."""
        return int(self.lan.hosts[n].run("nft list table ip site").split("bytes")[1].split()[0])

    def crossed_bytes(self, site):
        return sum(self.received_bytes(n) for n in self._sites if self._sites[n] == site)

    def publish(self, content):
        (self.fleet.folder / "image").write_bytes(content)
        return self.fleet.run("publish", self.fleet.folder / "image", "--wait")

    def copy_on(self, n):
        return self.fleet.folder / f"pi{n}/current"


def test_one_copy_crosses_to_each_site_also_with_a_damaged_base_and_a_late_device(lan, start_fleet):
    sites, old = Sites(lan, start_fleet, "aaabbb"), random_bytes(8 * MIB)
    sites.publish(old).exits(0)
    before = [sites.crossed_bytes(site) for site in "ab"]
    assert max(before) < 1.25 * len(old)

    new = bytearray(old + random_bytes(3 * MIB, 1))
    new[::KIB] = random.Random(0).randbytes(len(new) // KIB)
    overwrite(sites.copy_on(2), MIB + 1, b"rot")
    sites.fleet.devices["pi6"].kill()
    sites.publish(new).exits(0)
    sites.follow(6).says("release 2 is running")
    assert all(sites.copy_on(n).read_bytes() == new for n in range(1, 7))
    assert "by blocks" in sites.fleet.devices["pi2"].stderr
    told = sites.fleet.status()["sites"]
    for site, earlier in zip("ab", before, strict=True):
        crossed = sites.crossed_bytes(site) - earlier
        assert 3 * MIB < told[site]["crossed_bytes"] < 1.1 * crossed < 1.5 * 3 * MIB
        assert (told[site]["devices"], told[site]["unshared"]) == (3, 0)


def test_another_device_goes_on_when_the_one_that_fetches_for_its_site_dies(lan, start_fleet):
    sites, content = Sites(lan, start_fleet, "aaaa"), random_bytes(24 * MIB)
    sites.lan.hosts[0].run("tc qdisc add dev eth0 root tbf rate 20mbit burst 64kb latency 50ms")
    publisher = sites.publish(content)
    wait_until(lambda: sites.crossed_bytes("a") > 0.6 * len(content), "most of it")
    relay = max(devices := range(1, 5), key=sites.received_bytes)
    sites.fleet.devices[f"pi{relay}"].kill()
    publisher.exits(0)
    assert all(sites.copy_on(n).read_bytes() == content for n in devices if n != relay)
    assert sites.crossed_bytes("a") < 1.45 * len(content)


def test_without_multicast_all_finish_and_the_status_gives_the_cost(lan, start_fleet):
    sites = Sites(lan, start_fleet, "aaa", deaf={1, 2, 3})
    sites.publish(content := random_bytes(2 * MIB)).exits(0)
    assert all(sites.copy_on(n).read_bytes() == content for n in range(1, 4))
    sites.fleet.hub.says("multicast did not reach 2 of the devices at a")
    told = sites.fleet.status()["sites"]["a"]
    assert told["unshared"] == 2 and 1 < told["unshared_bytes"] / (2 * len(content)) < 1.1
    assert "2, which cost 4." in sites.fleet.run("status").exits(0).stdout
