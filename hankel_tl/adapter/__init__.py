"""What we know of TensorLy's insides, and the call to it that is running now.

Several of TensorLy's decompositions read a tensor's shape, and then build a dense array from the
factors alone, in code that is never handed the tensor. We patch nothing in TensorLy, so only the
call stack can tell that such an array stands in for a Hankel tensor, or which of the user's options
asked for it.

`table` holds every name of TensorLy's that we rely on, and `calls` looks them up on the stack. The
answer may make an error or a warning clearer, raise an error in place of running out of memory, or
choose how an intermediate is stored. No value may depend on it.
"""
