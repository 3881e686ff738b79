"""Several devices of a fleet in one process: INVITE FOLDER... Any login is in the environment."""

import asyncio
import logging
import os
import sys
from pathlib import Path

from swapmeet.fleet import DeviceOptions, Invite, follow
from swapmeet.protocol import Credentials


async def main(invite: Invite, folders: list[Path]) -> None:
    login = Credentials(
        username=os.getenv("SWAPMEET_USERNAME"), password=os.getenv("SWAPMEET_PASSWORD")
    )
    await asyncio.gather(
        *(
            follow(each, invite, DeviceOptions(name=each.name), credentials=login)
            for each in folders
        )
    )


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    asyncio.run(main(Invite.load(sys.argv[1]), [*map(Path, sys.argv[2:])]))
