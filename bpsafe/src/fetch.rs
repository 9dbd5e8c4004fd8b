//! Fetching a signed file over HTTP, from a server that is not trusted.

use std::io::Read;
use std::time::Duration;

use bp_safe_config::units::{format_duration, format_size};
use bp_safe_signed_http::exchange::AcceptSignature;
use bp_safe_signed_http::http::{Request, Response, StatusCode, header};
use bp_safe_signed_http::{Trust, response};

/// How long a server may take to begin its answer.
const ANSWER_TIME: Duration = Duration::from_secs(30);

/// Gives the request that was made and its whole answer, of which nothing is verified yet.
///
/// Redirects are not followed, since they would let the server aim this node at any other.
pub(crate) fn get(
    url: &str,
    trust: &Trust,
    limit: u64,
    time: Duration,
) -> Result<(Request<()>, Response<Vec<u8>>), String> {
    // Two specifications define this field. Only a certificate leaves no choice of the form.
    let accept = match trust {
        Trust::Key(key) => response::accept_signature(key),
        _ => AcceptSignature::new(trust).to_string(),
    };
    let request = Request::get(url)
        .header("accept-signature", accept)
        .header(header::ACCEPT_ENCODING, "identity")
        .header(header::CACHE_CONTROL, "no-cache")
        .body(())
        .map_err(|error| format!("the URL is not valid: {error}"))?;
    let client = bp_safe_sae::http::client(url, None).map_err(|error| error.to_string())?;
    let limited = client
        .configure_request(request.clone())
        .timeout_global(Some(time))
        .timeout_connect(Some(ANSWER_TIME))
        .timeout_recv_response(Some(ANSWER_TIME))
        .max_redirects(0);
    let explain = |error: ureq::Error| match error {
        ureq::Error::Timeout(ureq::Timeout::Global) => {
            format!("the server took more than {}", format_duration(time))
        }
        ureq::Error::Timeout(_) => {
            format!("no answer came within {}", format_duration(ANSWER_TIME))
        }
        ureq::Error::Io(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
            "the answer is truncated".to_owned()
        }
        ureq::Error::Io(error) => error.to_string(),
        error => error.to_string(),
    };
    let (head, body) = client.run(limited.build()).map_err(explain)?.into_parts();

    let coding = head.headers.get(header::CONTENT_ENCODING);
    let too_large = || format!("it is larger than the limit of {}", format_size(limit));
    if head.status.is_redirection() {
        return Err(format!(
            "the server answers {}; give the URL that it redirects to",
            head.status
        ));
    } else if head.status != StatusCode::OK {
        return Err(format!("the server answers {}", head.status));
    } else if coding.is_some_and(|coding| coding != "identity") {
        return Err("the server has compressed it unasked; turn that off for this file".into());
    } else if body.content_length().is_some_and(|length| length > limit) {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    let read = body.into_reader().take(limit + 1).read_to_end(&mut bytes);
    if read.map_err(|error| explain(error.into()))? as u64 > limit {
        return Err(too_large());
    }
    Ok((request, Response::from_parts(head, bytes)))
}
