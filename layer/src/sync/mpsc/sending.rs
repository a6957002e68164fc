//! What the bounded sender and the unbounded one have in common.

/// All of `$name`, which wraps tokio's `$raw`, but its sends; and all of its weak form.
macro_rules! sender {
    ($name:ident of $raw:ty, $weak:ident) => {
        impl<T> $name<T> {
            /// Names the channel in chains and metrics, in place of where it was created. Call it
            /// before the channel is used.
            #[must_use]
            pub fn named(self, name: &'static str) -> Self {
                self.channel.room.set_name_shared(name);
                self
            }

            /// Gives waits on the channel no reports and no metrics, as where back-pressure is
            /// intended. They still show as hops under other waits. Call it before the channel is used.
            #[must_use]
            pub fn muted(self) -> Self {
                self.channel.room.mute_shared();
                self
            }

            /// Waits until the receiver is closed or gone.
            pub async fn closed(&self) {
                self.inner.closed().await;
            }

            /// Whether both senders belong to one channel.
            pub fn same_channel(&self, other: &Self) -> bool {
                self.inner.same_channel(&other.inner)
            }

            /// A sender that does not keep the channel open.
            #[must_use = "Downgrade creates a WeakSender without destroying the original non-weak sender."]
            pub fn downgrade(&self) -> $weak<T> {
                $weak { inner: self.inner.downgrade(), channel: Arc::clone(&self.channel) }
            }

            /// tokio's own sender, for code that needs it. Its waits are not tracked, and the channel
            /// is no longer followed as a mailbox.
            pub fn into_inner(self) -> $raw {
                self.channel.lose_count::<T>();
                self.inner
            }

            getters! {
                /// Whether the receiver is closed or gone.
                is_closed -> bool;
            }
        }

        impl<T> $weak<T> {
            /// A sender, if any other is left.
            pub fn upgrade(&self) -> Option<$name<T>> {
                Some($name { inner: self.inner.upgrade()?, channel: Arc::clone(&self.channel) })
            }
        }

        sender!(@either $name);
        sender!(@either $weak);
    };
    (@either $name:ident) => {
        impl<T> $name<T> {
            getters! {
                /// How many senders there are.
                strong_count -> usize;
                /// How many weak senders there are.
                weak_count -> usize;
            }
        }

        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                Self { inner: self.inner.clone(), channel: Arc::clone(&self.channel) }
            }
        }

        debug_as_inner!($name);
    };
}
