"""This package finds near-duplicate documents.

`job` is the API function. It opens the `inputs`, and `stages` runs these steps on an engine:

1. `signing` reads the documents once. It cuts each into `shingles`, and hashes its MinHash
   signature to a key for each band (`banding`).
2. `candidates` links each document to the leader of each key that it shares, and sends it there.
3. `comparing` verifies all the pairs in a leader's group, or enough of them to connect it.
4. `components` joins the connected groups, and `clusters` turns them into result rows.
5. `results` puts the rows in order.
6. `deduplication` writes the records that are kept, if that is asked for.

The steps send their rows through `channels`. `query` finds the one document that a query names, and
`repeated_ids` checks that ids tell the documents apart.
"""
