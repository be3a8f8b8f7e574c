"""Running a recursion on data: checking, packing, compiling, batches, and assembling results."""
