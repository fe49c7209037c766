"""The method `sums`: a holder gets noisy sums of its own columns times each contributor's.

In the order of a run:

    mechanism       the steps below, as the rest of the party calls them
    first_release   a contributor pays, and releases each column's range and histogram
    request         a holder rounds its columns, which `planned_columns` makes
    holder          the holder's side of one transfer
    contributor     the contributor's side, which adds the noise
    messages        what both sides agree on
    received        the sums that a holder has stored, and what they say of each column
    imputing        imputations of the peers' columns that have those sums
    fit             the holder's model beside the imputations
    refit           the other questions that the same sums can answer
    description     the method in words

`privacy/sums.py` and `privacy/marginals.py` prove the bounds, and `oblivious` has the transfer.
"""
