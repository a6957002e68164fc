//! The exporter, against a receiver on loopback.
