//! Asks at compile time which auto traits a type has.

#![allow(dead_code, unused_macros, reason = "each test binary uses a part")]

use std::marker::PhantomData;

/// An inherent method wins over a trait's, where its bound holds.
pub(crate) struct Probe<T: ?Sized>(pub(crate) PhantomData<T>);

macro_rules! probes {
    ($($method:ident: $bound:path),+) => {
        pub(crate) trait Lacks {
            $(fn $method(&self) -> bool { false })+
        }
        impl<T: ?Sized> Lacks for Probe<T> {}
        $(impl<T: ?Sized + $bound> Probe<T> {
            pub(crate) fn $method(&self) -> bool { true }
        })+
    };
}
probes!(is_send: Send, is_sync: Sync, is_unpin: Unpin, is_unwind_safe: std::panic::UnwindSafe, is_ref_unwind_safe: std::panic::RefUnwindSafe);

/// Notes in `$seen` the auto traits of each `$kind`, with `T` as several types in turn.
macro_rules! see_auto_traits {
    ($seen:ident, $t:ident $(also $other:ty)?: $($kind:ty),+) => {
        see_auto_traits!(@each $seen, $t, [$($kind),+], u8, std::cell::Cell<u8>, std::rc::Rc<u8> $(, $other)?)
    };
    (@each $seen:ident, $t:ident, $kinds:tt, $($value:ty),+) => {{$({
        type $t = $value;
        see_auto_traits!(@kinds $seen, $kinds);
    })+}};
    (@kinds $seen:ident, [$($kind:ty),+]) => {$({
        #[allow(unused_imports)]
        use $crate::probe::Lacks;
        let it = $crate::probe::Probe::<$kind>(std::marker::PhantomData);
        let traits = [it.is_send(), it.is_sync(), it.is_unpin(), it.is_unwind_safe(), it.is_ref_unwind_safe()];
        $seen.push(format!("{}: {traits:?}", stringify!($kind)));
    })+};
}
