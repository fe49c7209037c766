"""The method `sums`: a holder gets noisy sums of its own columns times each contributor's.

The holder is the party with the response, and a contributor is any other that has protected
columns. For each row i, the holder has a bit wᵢ, which is 1 if it fits that row, and its columns
aᵢ, rounded to 6 bits. The contributor has scores sᵢ: its cells, clipped and coded as integers. With
noise, the holder gets Σ wᵢsᵢ, Σ aᵢsᵢᵀ, and Σ wᵢsᵢⱼsᵢₖ for the scores of each two different columns.

The files, in the order of a run:

    mechanism       the steps below, as the rest of the party calls them
    first_release   a contributor pays, and releases each column's range and histogram
    layout          which columns a holder needs for all its analyses, and their weights
    request         a holder rounds those columns, which it makes from its `analysis_cells`
    coarsening      those columns in the few bits that a transfer spends on each
    holder          the holder's side of one transfer
    contributor     the contributor's side, which adds the noise
    messages        what both sides agree on
    words           the size of each sum's word
    metering        the progress of a long transfer
    received        the sums that a holder has stored, and what they say of each column
    cohort          those sums as they apply to a hidden holder's own people
    imputing        imputations of the peers' columns that have those sums
    fit             the holder's model beside the imputations
    refit           the other questions that the same sums can answer
    description     the method in words, and its `released_tables` for the owner

`sums.py`, `coding.py`, `marginals.py` and `cohort_counts.py` in `privacy` prove the bounds, and
`oblivious` has the transfer.
"""
