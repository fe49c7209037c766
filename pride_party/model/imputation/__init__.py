"""Multiple imputation of the peers' columns, from their noisy histograms and sums.

logit         draws a column so that it has the released sums
imputations   one draw of one peer's columns, as a fit takes it
combined_fit  fits each draw, and combines the fits and their errors
"""
