"""This package finds near-duplicate documents.

`job` is the API function. It opens the `inputs`, and `stages` runs these steps on an engine:

1. `signing` reads the documents once. It cuts each into `shingles`, and hashes its MinHash
   signature to a key for each band.
2. `candidates` links each document to the leader of each key that it shares, and sends it there.
3. `comparing` verifies all the pairs in a leader's group, or enough of them to connect it.
4. `components` joins the connected groups into clusters, and the rows are put in order.
5. `deduplication` writes the `copies` of the records that are kept, if that is asked for.

The steps send their rows through `channels`.
"""
