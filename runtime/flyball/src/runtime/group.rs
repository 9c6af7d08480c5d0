//! Groups: the unit of weights and limits.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::{Nanos, OutOfRange};
use futures::task::{FutureObj, Spawn, SpawnError};

use super::admission::{Overloaded, admit_to, check_target_wait};
use crate::Handle;
use crate::group::{GroupSettings, MOST_LEVELS};
use crate::raw::{DEFAULT_WEIGHT, Info, JoinHandle};

/// A set of tasks that share one weight and one limit.
///
/// Weights divide the CPU among the groups that want it, however many tasks each has. A task
/// joins the group of the task that spawns it. Tasks spawned from anywhere else join the
/// `default` group, which has weight 1.
///
/// Groups can be [nested](GroupBuilder::parent), as a tenant with classes of work inside it.
///
/// Clones name the same group. A group can serve several runtimes, each of which applies its
/// weight and limit separately.
#[derive(Clone)]
pub struct Group(pub(crate) Arc<GroupSettings>);

/// Builds a [`Group`].
#[derive(Clone, Debug)]
#[must_use]
pub struct GroupBuilder {
    name: String,
    parent: Option<Group>,
    weight: u32,
    limit: Option<f64>,
    target_wait: Option<Nanos>,
}

#[track_caller]
pub(crate) fn check_weight(weight: u32) -> u32 {
    assert!(
        weight > 0,
        "{}",
        OutOfRange::new("weight", weight, format!("from 1 to {}", u32::MAX))
    );
    weight
}

#[track_caller]
fn check_limit(cores: f64) -> f64 {
    assert!(
        cores > 0.0 && cores.is_finite(),
        "{}",
        OutOfRange::new("limit", cores, "a finite number of cores above 0")
    );
    cores
}

impl GroupBuilder {
    /// Sets the weight. The default is 1.
    ///
    /// # Panics
    ///
    /// Panics if `weight` is zero.
    #[track_caller]
    pub fn weight(self, weight: u32) -> Self {
        Self {
            weight: check_weight(weight),
            ..self
        }
    }

    /// Caps the group at this many cores, even when the runtime is otherwise idle.
    ///
    /// # Panics
    ///
    /// Panics unless `cores` is a positive, finite number.
    #[track_caller]
    pub fn limit(self, cores: f64) -> Self {
        Self {
            limit: Some(check_limit(cores)),
            ..self
        }
    }

    /// Puts the group inside `parent`.
    ///
    /// Its weight then divides the parent's share with its siblings, among which the parent's own
    /// tasks count as one of weight 1. The parent's limit binds all its descendants together.
    ///
    /// ```
    /// use flyball::Group;
    ///
    /// let tenant = Group::builder("acme").weight(2).limit(1.5).build();
    /// let interactive = Group::builder("interactive").parent(&tenant).weight(9).build();
    /// let batch = Group::builder("batch").parent(&tenant).build();
    /// assert_eq!(batch.parent(), Some(tenant));
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if the group would be more than 8 levels deep. One with no parent is at level 1.
    #[track_caller]
    pub fn parent(self, parent: &Group) -> Self {
        let level = parent.0.lineage().count() + 1;
        assert!(
            level <= MOST_LEVELS,
            "group {:?} would be at level {level} inside {:?}, but groups nest at most {MOST_LEVELS} deep",
            self.name,
            parent.name(),
        );
        Self {
            parent: Some(parent.clone()),
            ..self
        }
    }

    /// Sets the wait for the CPU that [`admit`](crate::admit) holds the group at when it is
    /// overloaded. The default is its parent's, or else [the runtime's](crate::Builder::target_wait).
    ///
    /// # Panics
    ///
    /// Panics unless `target` is from 100 µs to 10 s.
    #[track_caller]
    pub fn target_wait(self, target: Duration) -> Self {
        match check_target_wait(target) {
            Ok(target) => Self {
                target_wait: Some(target),
                ..self
            },
            Err(error) => panic!("{error}"),
        }
    }

    /// Makes the group.
    #[track_caller]
    pub fn build(self) -> Group {
        let settings = GroupSettings::new(
            self.name,
            Some(std::panic::Location::caller()),
            self.parent.map(|parent| parent.0),
            self.weight,
            self.limit,
        );
        settings.set_target_wait(self.target_wait);
        Group(Arc::new(settings))
    }
}

impl Group {
    /// Starts to build a group. The name is for reports, and need not be unique.
    pub fn builder(name: impl Into<String>) -> GroupBuilder {
        GroupBuilder {
            name: name.into(),
            parent: None,
            weight: DEFAULT_WEIGHT,
            limit: None,
            target_wait: None,
        }
    }

    /// The group that a task spawned here would join.
    ///
    /// # Panics
    ///
    /// Panics outside a runtime.
    #[track_caller]
    pub fn current() -> Self {
        Self(Handle::current().0.current_group())
    }

    /// Starts a task in this group, on the current runtime.
    ///
    /// # Panics
    ///
    /// Panics outside a runtime.
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        self.spawn_on(future, &Handle::current())
    }

    /// Starts a task in this group, on the runtime of `handle`.
    #[track_caller]
    pub fn spawn_on<F>(&self, future: F, handle: &Handle) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        let info = Info::new(std::panic::Location::caller());
        JoinHandle(handle.0.spawn(future, info, Some(&self.0)).into_join())
    }

    /// As [`admit`](crate::admit), for a request that the caller is about to spawn in this group.
    ///
    /// # Errors
    ///
    /// If this group is overloaded, and the request is one too many.
    pub fn admit(&self) -> Result<(), Overloaded> {
        admit_to(Some(&self.0))
    }

    /// The group's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The group that it is inside.
    pub fn parent(&self) -> Option<Self> {
        self.0.parent.clone().map(Self)
    }

    /// The group's weight.
    pub fn weight(&self) -> u32 {
        self.0.weight()
    }

    /// The group's limit, in cores.
    pub fn limit(&self) -> Option<f64> {
        self.0.limit()
    }

    /// Changes the weight, from the group's next turn on.
    ///
    /// # Panics
    ///
    /// Panics if `weight` is zero.
    #[track_caller]
    pub fn set_weight(&self, weight: u32) {
        self.0.set_weight(check_weight(weight));
    }

    /// Changes or removes the limit. A group that is being held back notices within 20 ms.
    ///
    /// # Panics
    ///
    /// Panics unless a limit is a positive, finite number.
    #[track_caller]
    pub fn set_limit(&self, cores: impl Into<Option<f64>>) {
        let cores = cores.into();
        if let Some(cores) = cores {
            check_limit(cores);
        }
        self.0.set_limit(cores);
    }
}

/// Spawns on the current runtime, and fails outside one.
impl Spawn for Group {
    #[track_caller]
    fn spawn_obj(&self, future: FutureObj<'static, ()>) -> Result<(), SpawnError> {
        let handle = Handle::try_current().map_err(|_| SpawnError::shutdown())?;
        handle.status()?;
        self.spawn_on(future, &handle);
        Ok(())
    }

    fn status(&self) -> Result<(), SpawnError> {
        Handle::try_current().map_or(Err(SpawnError::shutdown()), |handle| handle.status())
    }
}

impl PartialEq for Group {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Group {}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Group");
        fields
            .field("name", &self.name())
            .field("weight", &self.weight())
            .field("limit", &self.limit());
        if let Some(parent) = self.parent() {
            fields.field("parent", &parent.name());
        }
        fields.finish()
    }
}
