//! Abstract socket names that another user cannot keep from us.
//!
//! Such names have no permissions, and are public once they have been used. So if one is taken we
//! bind it with a random ending, and whoever looks for it asks the kernel who holds which.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

// From sock_diag(7) and <linux/unix_diag.h>.
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SHOW_NAME_AND_UID: u32 = 0x01 | 0x40;
const NAME_ATTRIBUTE: u16 = 0;
const UID_ATTRIBUTE: u16 = 7;
const LISTENING: u8 = 10;
const NETLINK_HEADER_BYTES: usize = 16;
const SOCKET_HEADER_BYTES: usize = 16;

/// A listening or datagram socket.
pub struct Holder {
    pub name: Vec<u8>,
    pub uid: u32,
}

/// Calls `bind` with `name` or, if that is taken, with a name that begins with it.
pub fn bind_variant<T>(name: &str, bind: impl Fn(&SocketAddr) -> io::Result<T>) -> io::Result<T> {
    match bind(&SocketAddr::from_abstract_name(name)?) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            let mut ending = [0; 8];
            rustix::rand::getrandom(&mut ending, rustix::rand::GetRandomFlags::empty())?;
            bind(&SocketAddr::from_abstract_name(format!("{name}/{:016x}", u64::from_ne_bytes(ending)))?)
        }
        bound => bound,
    }
}

/// Who holds `name` and its variants, with the holder of the name itself first. Fails if the kernel lacks
/// `unix_diag`.
pub fn holders(name: &str) -> io::Result<Vec<Holder>> {
    let (family, kind) = (AddressFamily::NETLINK, SocketType::RAW);
    let kernel = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, Some(netlink::SOCK_DIAG))?;
    rustix::net::send(&kernel, &request(), SendFlags::empty())?;
    let (mut found, mut buffer) = (Vec::<Holder>::new(), vec![0; 64 << 10]);
    loop {
        let (len, _) =
            rustix::io::retry_on_intr(|| rustix::net::recv(&kernel, &mut buffer, RecvFlags::empty()))?;
        let message_len = |bytes: &[u8]| Some(u32::from_ne_bytes(*bytes.first_chunk()?) as usize);
        for message in records(&buffer[..len], NETLINK_HEADER_BYTES, message_len) {
            match i32::from(u16::from_ne_bytes([message[4], message[5]])) {
                libc::NLMSG_DONE if message[NETLINK_HEADER_BYTES..].iter().all(|byte| *byte == 0) => {
                    found.sort_by(|one, other| one.name.cmp(&other.name));
                    return Ok(found);
                }
                libc::NLMSG_DONE | libc::NLMSG_ERROR => return Err(io::ErrorKind::Unsupported.into()),
                _ => found.extend(
                    parse(&message[NETLINK_HEADER_BYTES..])
                        .filter(|held| held.name.starts_with(name.as_bytes())),
                ),
            }
        }
    }
}

/// The netlink request for every Unix socket, in any state.
fn request() -> Vec<u8> {
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
    let header =
        [&40u32.to_ne_bytes()[..], &SOCK_DIAG_BY_FAMILY.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
    let filter = [u32::MAX, 0, SHOW_NAME_AND_UID, 0, 0].map(u32::to_ne_bytes);
    [&header.concat()[..], &[libc::AF_UNIX as u8, 0, 0, 0], filter.as_flattened()].concat()
}

/// Splits bytes into netlink messages or attributes. Both kinds begin with their length, and are padded to
/// four bytes.
fn records(
    mut bytes: &[u8],
    least: usize,
    len_of: fn(&[u8]) -> Option<usize>,
) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..len_of(bytes).filter(|len| *len >= least)?)?;
        bytes = bytes.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

fn parse(socket: &[u8]) -> Option<Holder> {
    let ([_, kind, state, ..], attributes) = socket.split_first_chunk::<SOCKET_HEADER_BYTES>()?;
    // A connection that has not been accepted has its listener's name, and may seem to be root's.
    if i32::from(*kind) != libc::SOCK_DGRAM && *state != LISTENING {
        return None;
    }
    let attribute = |wanted: u16| {
        let attribute_len = |bytes: &[u8]| Some(u16::from_ne_bytes(*bytes.first_chunk()?).into());
        records(attributes, 4, attribute_len).find_map(|found| found[2..].strip_prefix(&wanted.to_ne_bytes()))
    };
    let name = attribute(NAME_ATTRIBUTE)?.strip_prefix(&[0])?.to_vec();
    Some(Holder { name, uid: u32::from_ne_bytes(*attribute(UID_ATTRIBUTE)?.first_chunk()?) })
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::{UnixListener, UnixStream};

    use super::*;

    #[test]
    fn a_taken_name_is_bound_as_a_variant_and_both_are_found() {
        let name = format!("stratusfs-test-{}-names", std::process::id());
        let listeners = [(); 2].map(|()| bind_variant(&name, UnixListener::bind_addr).unwrap());
        let addresses = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
        let _not_accepted = UnixStream::connect_addr(&addresses[0]).unwrap();
        let found: Vec<_> = holders(&name).unwrap().into_iter().map(|held| (held.name, held.uid)).collect();
        let own = rustix::process::geteuid().as_raw();
        assert_eq!(found, addresses.map(|address| (address.as_abstract_name().unwrap().to_vec(), own)));
    }
}
