"""One fit, whose poles all channels share.

`fitting` runs it, `stepwise` starts it and chooses its rank, and `problem` hands it to the search.
"""
