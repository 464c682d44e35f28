"""This package builds, merges and queries the sketches in a stream of Arrow record batches.

The DataFrame functions of `sketches.spark` run it inside each partition. It does not import Spark.
"""
