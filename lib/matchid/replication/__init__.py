"""What belongs to the three notes and the book: designs, published figures and exhibits."""

from .claims import Claim
from .exhibits import Exhibits

__all__ = ["Claim", "Exhibits"]
