//! The methods of a handle that export what the workers measure.

impl super::Handle {
    /// Starts to record polls, rounds and budgets, and discards any trace that is under way.
    ///
    /// Each worker keeps its latest `capacity` events, of about 70 bytes each.
    ///
    /// ```
    /// let runtime = flyball::Runtime::new()?;
    /// runtime.handle().start_trace(100_000)?;
    /// runtime.block_on(runtime.spawn(async {}))?;
    /// let trace = runtime.handle().stop_trace().expect("a trace was started");
    /// let mut json = Vec::new();
    /// trace.write_json(&mut json)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Refuses a `capacity` of zero or above 2<sup>24</sup>, and changes nothing.
    #[cfg(feature = "trace")]
    pub fn start_trace(&self, capacity: usize) -> Result<(), flyball_control::OutOfRange> {
        crate::observe::trace::start(&self.0, capacity)
    }

    /// Ends the trace and returns it, if one is under way. This works after shutdown too.
    #[cfg(feature = "trace")]
    pub fn stop_trace(&self) -> Option<super::Trace> {
        crate::observe::trace::stop(&self.0)
    }

    /// Has a thread wait for `cargo flyball top`, and shows it this runtime, as `FLYBALL_INSPECT=1`
    /// does for all of them. On Linux `top` can attach without this, unless that variable is `0`.
    ///
    /// Returns the path of the process's Unix socket, which only its owner can open. A client can
    /// read reports from it, and cannot send anything.
    ///
    /// # Errors
    ///
    /// Fails if the socket cannot be made, or if others could reach its directory.
    #[cfg(all(feature = "inspect", unix))]
    pub fn allow_inspection(&self) -> std::io::Result<std::path::PathBuf> {
        crate::observe::inspect::allow(&self.0)
    }
}
