"""Where the generators write."""

from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]


def save(name: str, **arrays: Any) -> None:
    path = ROOT / "jaxexpbm" / "_tables" / f"{name}.npz"
    np.savez_compressed(path, **arrays)
    print(f"wrote {path.name}: {path.stat().st_size} bytes")
