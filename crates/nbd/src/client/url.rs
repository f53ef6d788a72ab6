//! `nbd://host[:port][/export][?key=value&...]`, and `nbds://` for TLS.

use std::fmt;
use std::io;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::wire::NBD_MAX_STRING;

const DEFAULT_PORT: u16 = 10809;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NbdUrl {
    text: String,
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) export: String,
    pub(super) timeout: Duration,
    /// Present for `nbds://`, and only then.
    pub(super) tls_certificates: Option<PathBuf>,
    pub(super) tls_hostname: Option<String>,
}

impl NbdUrl {
    fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text
            .split_once("://")
            .filter(|(scheme, _)| ["nbd", "nbds"].contains(scheme))
            .ok_or("expected nbd://host[:port][/export]")?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = host_and_port(authority)?;
        let mut url = Self {
            text: text.to_owned(),
            host: host.to_owned(),
            port,
            export: decode(export)?,
            timeout: DEFAULT_TIMEOUT,
            tls_certificates: None,
            tls_hostname: None,
        };
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            url.set(key, decode(value)?)?;
        }
        if url.export.len() > NBD_MAX_STRING {
            return Err(format!(
                "the export name is longer than {NBD_MAX_STRING} bytes"
            ));
        }
        match (scheme, &url.tls_certificates, &url.tls_hostname) {
            ("nbd", None, None) | ("nbds", Some(_), _) => Ok(url),
            ("nbd", ..) => Err("TLS parameters need nbds://".into()),
            _ => Err("add ?tls-certificates=FOLDER, the folder that holds ca-cert.pem".into()),
        }
    }

    fn set(&mut self, key: &str, value: String) -> Result<(), String> {
        match key {
            "tls-certificates" => self.tls_certificates = Some(value.into()),
            "tls-hostname" => self.tls_hostname = Some(value),
            "timeout" => {
                let seconds = value
                    .parse()
                    .ok()
                    .filter(|seconds| (1..=86_400).contains(seconds));
                self.timeout =
                    Duration::from_secs(seconds.ok_or("timeout must be 1 to 86400 seconds")?);
            }
            _ => {
                return Err(format!(
                    "unknown parameter {key:?}; known are timeout, tls-certificates and tls-hostname"
                ));
            }
        }
        Ok(())
    }
}

fn host_and_port(authority: &str) -> Result<(&str, u16), String> {
    let (host, port) = match authority
        .rsplit_once(':')
        .filter(|_| !authority.ends_with(']'))
    {
        Some((host, port)) => (host, port.parse().unwrap_or(0)),
        None => (authority, DEFAULT_PORT),
    };
    let bracketed = host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'));
    let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let host = match bracketed {
        Some(address) if address.parse::<Ipv6Addr>().is_ok() => address,
        _ if !host.is_empty() && host.chars().all(in_name) => host,
        _ => {
            return Err(
                "expected a host name, an IPv4 address, or an IPv6 address in brackets".into(),
            );
        }
    };
    if port == 0 {
        return Err("the port must be 1 to 65535".into());
    }
    Ok((host, port))
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded
        .map_err(|_| format!("{text:?} is not UTF-8"))?
        .into_owned())
}

impl FromStr for NbdUrl {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let invalid = |why| {
            io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("bad NBD URL {text}: {why}"),
            )
        };
        Self::parse(text).map_err(invalid)
    }
}

impl fmt::Display for NbdUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_each_form_apart() {
        for (text, host, port, export) in [
            ("nbd://store", "store", 10809, ""),
            ("nbd://192.0.2.1:99/", "192.0.2.1", 99, ""),
            ("nbd://[::1]/a%20b/c?timeout=5", "::1", 10809, "a b/c"),
            (
                "nbds://[::1]:7//dev/x?tls-certificates=/pki",
                "::1",
                7,
                "/dev/x",
            ),
        ] {
            let url: NbdUrl = text.parse().unwrap();
            assert_eq!((&*url.host, url.port, &*url.export), (host, port, export));
        }
    }

    #[test]
    fn says_what_is_wrong() {
        for (text, hint) in [
            ("http://store", "expected nbd://"),
            ("nbd://", "host name"),
            ("nbd://::1", "brackets"),
            ("nbd://store:65536", "port"),
            ("nbd://store/%ff", "UTF-8"),
            ("nbd://store?timeout=0", "seconds"),
            ("nbd://store?timeuot=1", "unknown parameter"),
            ("nbd://store?tls-certificates=/pki", "need nbds://"),
            ("nbds://store", "tls-certificates=FOLDER"),
        ] {
            let error = text.parse::<NbdUrl>().unwrap_err().to_string();
            assert!(error.contains(hint), "{error}");
        }
    }
}
