"""The smallest buffers that keep the losses within their limits, for any family. Start at `strategies`."""
