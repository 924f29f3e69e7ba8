"""What builds, prints, archives and verifies the book."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXHIBITS = ROOT / "book" / "exhibits"
SITE = ROOT / "_build" / "html"
