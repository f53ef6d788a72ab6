//! `rbd://pool[/namespace]/image[?conf=FILE&user=NAME&keyring=FILE]`.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

/// How to reach a cluster. What is left out is found as Ceph's own tools find it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Login {
    pub conf: Option<String>,
    pub user: Option<String>,
    pub keyring: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PoolName {
    pub pool: String,
    /// Empty for the default one.
    pub namespace: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RbdUrl {
    text: String,
    pub(crate) login: Box<Login>,
    pub(crate) pool: PoolName,
    pub(crate) image: String,
}

#[derive(Debug, thiserror::Error)]
#[error("`{}` is not rbd://pool[/namespace]/image[?option=value&...]: {why}", url.escape_debug())]
pub struct BadUrl {
    url: String,
    why: String,
}

impl RbdUrl {
    /// The image as the `rbd` command takes it.
    pub(crate) fn image_spec(&self) -> String {
        let PoolName { pool, namespace } = &self.pool;
        match namespace.as_str() {
            "" => format!("{pool}/{}", self.image),
            _ => format!("{pool}/{namespace}/{}", self.image),
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let rest = text.strip_prefix("rbd://").ok_or("the scheme is wrong")?;
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let names = path.split('/').map(decode).collect::<Result<Vec<_>, _>>()?;
        let (pool, namespace, image) = match names.as_slice() {
            [pool, image] => (pool.clone(), String::new(), image.clone()),
            [pool, namespace, image] => (pool.clone(), namespace.clone(), image.clone()),
            _ => return Err("it must name a pool and an image".into()),
        };
        if image.contains('@') {
            return Err("a snapshot cannot be served; make an image of it with `rbd clone`".into());
        }
        let mut login = Box::<Login>::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (option, value) = pair.split_once('=').unwrap_or((pair, ""));
            login.set(option, &decode(value)?)?;
        }
        Ok(Self {
            text: text.to_owned(),
            login,
            pool: PoolName { pool, namespace },
            image,
        })
    }
}

impl Login {
    fn set(&mut self, option: &str, value: &str) -> Result<(), String> {
        let (field, value) = match option {
            // The URL is remembered, and used again from other folders.
            "conf" | "keyring" if !value.starts_with('/') => {
                return Err(format!("{option} must be an absolute path"));
            }
            "conf" => (&mut self.conf, value),
            "keyring" => (&mut self.keyring, value),
            "user" => (&mut self.user, value.trim_start_matches("client.")),
            _ => return Err("the options are conf, user and keyring".into()),
        };
        match field.replace(value.to_owned()) {
            None => Ok(()),
            Some(_) => Err(format!("{option} is given twice")),
        }
    }
}

fn decode(part: &str) -> Result<String, String> {
    match percent_decode_str(part).decode_utf8() {
        Ok(text) if text.is_empty() => Err("a name or value is empty".into()),
        Ok(text) if !text.contains(char::is_control) => Ok(text.into_owned()),
        _ => Err("a name or value is not printable UTF-8".into()),
    }
}

impl FromStr for RbdUrl {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        let url = text.to_owned();
        Self::parse(text).map_err(|why| BadUrl { url, why })
    }
}

impl fmt::Display for RbdUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_found_and_the_text_is_kept() {
        let text = "rbd://p/n/my%20disk?conf=/a%26b.conf&user=client.u&keyring=/k";
        let url: RbdUrl = text.parse().unwrap();
        assert_eq!(url.image_spec(), "p/n/my disk");
        assert_eq!(url.login.conf.as_deref(), Some("/a&b.conf"));
        assert_eq!(url.login.user.as_deref(), Some("u"));
        assert_eq!(url.login.keyring.as_deref(), Some("/k"));
        assert_eq!(url.to_string(), text);
    }

    #[test]
    fn each_mistake_is_named() {
        for (rest, why) in [
            ("image", "a pool and an image"),
            ("a/b/c/d", "a pool and an image"),
            ("pool/", "empty"),
            ("p/i%00", "printable"),
            ("p/i%ff", "printable"),
            ("p/i@snap", "snapshot"),
            ("p/i?id=u", "the options are"),
            ("p/i?user", "empty"),
            ("p/i?user=a&user=b", "twice"),
            ("p/i?conf=ceph.conf", "absolute"),
        ] {
            let error = format!("rbd://{rest}").parse::<RbdUrl>().unwrap_err();
            assert!(error.why.contains(why), "{error}");
        }
    }
}
