//! Exports chains as OpenTelemetry spans and metrics.
