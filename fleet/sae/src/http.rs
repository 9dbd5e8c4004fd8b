//! A repository behind HTTPS (Appendix A), and the client that reaches it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ureq::http::{Request, Response, StatusCode, Uri, header};
use ureq::tls::{self, Certificate, PemItem, RootCerts, TlsConfig};
use ureq::{Agent, Body};

use crate::repository::read_limited;
use crate::{Error, Name, Repository};

/// The longest that one request may take, from the lookup of the host to the end of the body.
const REQUEST_TIME: Duration = Duration::from_secs(30);

/// An HTTP client for the server of `url`.
///
/// It verifies TLS against `roots`, which are in PEM, or else against the system's. It follows no
/// redirect, takes no status as an error, and gives a request 30 seconds. It uses the proxy that
/// the environment names, except to reach this host itself.
pub fn client(url: &str, roots: Option<&[u8]>) -> Result<Agent, Error> {
    let uri = url.parse::<Uri>();
    let uri = uri.map_err(|error| Error::Invalid(format!("{url:?} is not a URL: {error}")))?;
    let roots: Vec<_> = match roots {
        Some(pem) => private_roots(pem)?,
        None => {
            let system = rustls_native_certs::load_native_certs().certs;
            let owned = system
                .iter()
                .map(|der| Certificate::from_der(der).to_owned());
            owned.collect()
        }
    };
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::Specific(Arc::new(roots)))
        .unversioned_rustls_crypto_provider(provider);
    let mut config = Agent::config_builder()
        .tls_config(tls.build())
        .max_redirects(0)
        .http_status_as_error(false)
        .timeout_global(Some(REQUEST_TIME));
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if is_loopback || host.eq_ignore_ascii_case("localhost") {
        config = config.proxy(None);
    }
    Ok(config.build().new_agent())
}

fn private_roots(pem: &[u8]) -> Result<Vec<Certificate<'static>>, Error> {
    let roots = tls::parse_pem(pem).filter_map(|item| match item {
        Ok(PemItem::Certificate(root)) => Some(Ok(root)),
        Ok(_) => None,
        Err(error) => Some(Err(error)),
    });
    let roots: Option<Vec<_>> = roots.collect::<Result<_, _>>().ok();
    roots
        .filter(|roots| !roots.is_empty())
        .ok_or_else(|| Error::Invalid("the server's roots are not certificates in PEM".to_owned()))
}

pub(crate) struct Https {
    url: String,
    client: Agent,
}

impl Https {
    pub(crate) fn new(url: &str, roots: Option<&[u8]>) -> Result<Self, Error> {
        Ok(Self {
            url: url.to_owned(),
            client: client(url, roots)?,
        })
    }

    /// Gives `None` if the server has nothing under `name`.
    fn request(
        &self,
        method: &str,
        name: &Name,
        content: Option<&[u8]>,
    ) -> Result<Option<Response<Body>>, Error> {
        let url = format!("{}/{name}", self.url);
        let what = format!("{method} {url}");
        let invalid = |error| Error::Invalid(format!("{what}: {error}"));
        // A cache that kept a 404 would hide the status for which a peer is waiting.
        let request = Request::builder().method(method).uri(&url);
        let request = request.header(header::CACHE_CONTROL, "no-cache");
        let response = match content {
            Some(content) => self.client.run(request.body(content).map_err(invalid)?),
            None => self.client.run(request.body(()).map_err(invalid)?),
        };
        let response = response.map_err(|error| unreached(&what, &error))?;
        let status = response.status();
        let advice = match status.as_u16() {
            200 => return Ok(Some(response)),
            201..=299 if matches!(method, "PUT" | "DELETE") => return Ok(Some(response)),
            404 | 410 if content.is_none() => return Ok(None),
            300..=399 => "redirects are not followed, so give the URL that it leads to",
            401 | 403 => "the server must let this host read and write under that URL",
            404 | 409 => "check the URL, and let the server make the folders of a path",
            405 | 501 => "the server must allow that method",
            408 | 429 | 500.. => return Err(Error::Unavailable(answered(&what, status))),
            _ => "check the URL and the server's log",
        };
        let answer = answered(&what, status);
        Err(Error::Refused(format!("{answer}; {advice}")))
    }
}

fn answered(what: &str, status: StatusCode) -> String {
    format!("{what}: the server answered {status}")
}

fn unreached(what: &str, error: &ureq::Error) -> Error {
    use rustls::Error::InvalidCertificate;
    let tls = match error {
        ureq::Error::Rustls(error) => Some(error),
        ureq::Error::Io(error) => error.get_ref().and_then(|inner| inner.downcast_ref()),
        _ => None,
    };
    match (tls, error) {
        (Some(tls @ InvalidCertificate(why)), _) => {
            let advice = match why {
                rustls::CertificateError::UnknownIssuer => {
                    "if the server has a private root, name it as the repository's CA"
                }
                _ if tls.to_string().contains("CaUsedAsEndEntity") => {
                    "the server's own certificate must not be marked as a CA's"
                }
                _ => "check the server's certificate, the host in the URL, and this host's clock",
            };
            Error::Refused(format!("{what}: TLS: {tls}; {advice}"))
        }
        (Some(tls), _) => Error::Refused(format!(
            "{what}: TLS: {tls}; check that this port serves HTTPS"
        )),
        (_, ureq::Error::BadUri(_) | ureq::Error::Tls(_) | ureq::Error::InvalidProxyUrl) => {
            Error::Refused(format!("{what}: {error}"))
        }
        (_, ureq::Error::Io(error)) => Error::Unavailable(format!("{what}: {error}")),
        _ => Error::Unavailable(format!("{what}: {error}")),
    }
}

impl Repository for Https {
    fn size(&self, name: &Name) -> Result<Option<u64>, Error> {
        let Some(response) = self.request("HEAD", name, None)? else {
            return Ok(None);
        };
        let length = response.headers().get(header::CONTENT_LENGTH);
        match length.and_then(|length| length.to_str().ok()?.parse().ok()) {
            Some(length) => Ok(Some(length)),
            // A server may leave the length out, as some do for an empty file.
            None => Ok(self.get(name)?.map(|content| content.len() as u64)),
        }
    }

    fn get(&self, name: &Name) -> Result<Option<Vec<u8>>, Error> {
        let failed = |error| Error::Unavailable(format!("GET {}/{name}: {error}", self.url));
        let read =
            |found: Response<Body>| read_limited(found.into_body().into_reader(), name, failed);
        self.request("GET", name, None)?.map(read).transpose()
    }

    fn put(&self, name: &Name, content: &[u8]) -> Result<(), Error> {
        self.request("PUT", name, Some(content)).map(drop)
    }

    fn remove(&self, name: &Name) -> Result<(), Error> {
        self.request("DELETE", name, None).map(drop)
    }
}
