//! Where rules can be: in the node's own network namespace, or in a pod's.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

/// How many sockets [`Sockets::readable`] finds at once. The kernel gives the others their turn next.
const MAX_READABLE: usize = 64;

/// A daemon never gives a second pod the number of an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(pub u64);

impl Place {
    pub const NODE: Self = Self(0);
}

/// A pod's network namespace, which lasts at least as long as this value.
#[derive(Debug)]
pub struct Netns(File);

impl Netns {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::open(path).map(Self)
    }

    /// Runs `work` inside, and sockets that it opens stay there. It gets a thread of its own, so that none of the
    /// daemon's can be left behind in a pod.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        thread::scope(|scope| {
            let inside = thread::Builder::new().spawn_scoped(scope, || {
                setns(&self.0, CloneFlags::CLONE_NEWNET)?;
                work()
            })?;
            inside.join().unwrap_or_else(|_| Err(io::Error::other("the thread in the namespace has panicked")))
        })
    }
}

/// A holder that has panicked leaves at worst one packet unread, or one address that is not open yet.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The sockets that one reader has in each place. The main loop adds and removes them while the reader waits, and the
/// whole is readable when any of them is.
pub struct Sockets<T> {
    epoll: Epoll,
    members: Mutex<BTreeMap<Place, Arc<Mutex<T>>>>,
}

/// What a reader has in one place.
pub trait Bound: Sized {
    /// Opens its sockets in the calling thread's namespace.
    fn bind(channel: u16) -> io::Result<Self>;

    /// Those on which packets arrive.
    fn sockets(&self) -> impl IntoIterator<Item = BorrowedFd<'_>>;
}

impl<T: Bound + Send> Sockets<T> {
    /// Begins with the node's, in the calling thread's namespace.
    pub fn open(channel: u16) -> io::Result<Self> {
        let all = Self { epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, members: Mutex::default() };
        all.insert(Place::NODE, T::bind(channel)?)?;
        Ok(all)
    }

    /// Binds in those of `pods` that are new, and lets go of all other pods. One that fails holds up no other.
    pub fn follow(&self, channel: u16, pods: &BTreeMap<Place, &Netns>) -> io::Result<()> {
        let is_gone = |place: &Place, _: &mut Arc<Mutex<T>>| *place != Place::NODE && !pods.contains_key(place);
        // Closing a socket can take a while, so it happens after the lock is released.
        let gone = Vec::from_iter(lock(&self.members).extract_if(.., is_gone));
        drop(gone);
        let mut outcome = Ok(());
        for (&place, netns) in pods.iter().filter(|(place, _)| !lock(&self.members).contains_key(place)) {
            outcome = outcome.and(netns.enter(|| T::bind(channel)).and_then(|member| self.insert(place, member)));
        }
        outcome
    }

    fn insert(&self, place: Place, member: T) -> io::Result<()> {
        let mut members = lock(&self.members);
        for socket in member.sockets() {
            self.epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, place.0))?;
        }
        members.insert(place, Arc::new(Mutex::new(member)));
        Ok(())
    }

    /// `None` if that place is gone.
    pub fn with<R>(&self, place: Place, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let member = Arc::clone(lock(&self.members).get(&place)?);
        Some(work(&mut lock(&member)))
    }

    pub fn places(&self) -> Vec<Place> {
        lock(&self.members).keys().copied().collect()
    }

    /// The places that have something to read now.
    pub fn readable(&self) -> io::Result<Vec<Place>> {
        let mut events = [EpollEvent::empty(); MAX_READABLE];
        let count = match self.epoll.wait(&mut events, EpollTimeout::ZERO) {
            Err(Errno::EINTR) => 0,
            waited => waited?,
        };
        let mut places = Vec::from_iter(events[..count].iter().map(|event| Place(event.data())));
        places.sort_unstable();
        places.dedup();
        Ok(places)
    }

    /// Closes every socket.
    pub fn clear(&self) {
        let members = std::mem::take(&mut *lock(&self.members));
        drop(members);
    }
}

impl<T> AsFd for Sockets<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

impl<T> AsRawFd for Sockets<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
