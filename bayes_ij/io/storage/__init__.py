"""Private. Chunks and lazy arrays: reading part of a large array without the rest."""
