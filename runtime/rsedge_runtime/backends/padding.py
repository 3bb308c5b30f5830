"""The batch size at which a later stage runs on a GPU.

Another number of images reaches it in most batches, and at each new size cuDNN plans again and a
CUDA graph is lost. So it computes a few rows too many, at a size that seldom changes.
"""

_PATIENCE = 16  # batches in a row that a smaller size would have held


class Padding:
    def __init__(self) -> None:
        self._size = 0
        self._largest_smaller = 0
        self._smaller_batches = 0

    def size_for(self, images: int, most: int) -> int:
        """A power of two, or `most`. One image alone is never padded."""
        if images == 1:
            return 1
        fitting = 1 << (images - 1).bit_length()
        if fitting >= self._size:
            self._change_to(fitting)
        else:
            self._largest_smaller = max(self._largest_smaller, fitting)
            self._smaller_batches += 1
            if self._smaller_batches == _PATIENCE:
                self._change_to(self._largest_smaller)
        return min(self._size, most)

    def _change_to(self, size: int) -> None:
        self._size = size
        self._largest_smaller = 0
        self._smaller_batches = 0
