"""The version of the distribution, which every stored file records."""

VERSION = "0.1.0"
