"""What builds, prints, archives and verifies the book."""
