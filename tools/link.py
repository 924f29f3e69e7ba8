"""Put `lib` on this environment's import path, after an editable install.

Python consults an editable install only after it has searched the path. A script that stands beside
the project's folder would therefore import that folder, which is called `matchid` too, as an empty
package. A real package on the path takes precedence over such a folder.
"""

import sysconfig
from pathlib import Path

from . import LIBRARY

if __name__ == "__main__":
    Path(sysconfig.get_path("purelib"), "matchid-lib.pth").write_text(f"{LIBRARY.parent}\n")
