//! A service that logs with `env_logger`, and has a library that logs with `tracing`.

fn main() {
    env_logger::init();
    #[cfg(feature = "recipe")]
    let _guard = recipe::install();

    log::debug!(target: "app", "from the service");
    tracing::info_span!(target: "library", "request").in_scope(|| {
        tracing::info!(target: "library", status = 200, "from a library");
        tracing::debug!(target: "library", "in detail");
        tracing::trace!(target: "library", "not wanted");
        #[cfg(feature = "recipe")]
        waitchain::Wait::begin("ledger").end(None);
    });
}

#[cfg(feature = "recipe")]
mod recipe {
    use std::time::Duration;

    use tracing_subscriber::prelude::*;
    use waitchain::{Builder, Guard, Waterfall};

    pub fn install() -> Guard {
        let printed = Waterfall::new(std::io::stdout());
        let (waits, guard) = Builder::new().min_wait(Duration::ZERO).sink(printed).build().unwrap();
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(waits))
            .unwrap();
        guard
    }
}
