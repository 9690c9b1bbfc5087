//! Firebird's variant of the Secure Remote Password protocol, for both ends of a login.

use std::sync::LazyLock;

use num_bigint::BigUint;
use sha1::{Digest, Sha1};

const PRIME: &[u8] = b"\
    E67D2E994B2F900C3F41F08F5BB2627ED0D49EE1FE767A52EFCD565CD6E768812C3E1E9CE8F0A8BEA6CB13CD29DDEBF7\
    A96D4A93B55D488DF099A15C89DCB0640738EB2CBDD9A8F7BAB561AB1B0DC1C6CDABF303264A08D1BCA932D1F1EE428B\
    619D970F342ABA9A65793B8B2F041AE5364350C16F735F56ECBCA87BD57B29E7";
const PRIME_BYTES: usize = 128;

struct Group {
    prime: BigUint,
    generator: BigUint,
    multiplier: BigUint,
    /// Stands for the group in every proof.
    mark: BigUint,
}

static GROUP: LazyLock<Group> = LazyLock::new(|| {
    let (prime, generator) = (from_hex(PRIME).unwrap_or_default(), BigUint::from(2u8));
    let multiplier = digest(&[&prime.to_bytes_be(), &[0; PRIME_BYTES - 1], &[2]]);
    let mark = digest(&[&prime.to_bytes_be()]).modpow(&digest(&[&[2]]), &prime);
    Group { prime, generator, multiplier, mark }
});

/// The plugins differ only in the hash of the proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plugin {
    Srp512,
    Srp384,
    Srp256,
    Srp224,
    Srp,
}

impl Plugin {
    /// All of them, starting with the one that servers from version 4 on take by default.
    pub const PREFERRED: [Self; 5] = [Self::Srp256, Self::Srp512, Self::Srp384, Self::Srp224, Self::Srp];

    pub fn name(self) -> String {
        format!("{self:?}")
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::PREFERRED.into_iter().find(|plugin| plugin.name() == name)
    }

    fn hash(self, parts: &[&[u8]]) -> Vec<u8> {
        match self {
            Self::Srp512 => hash::<sha2::Sha512>(parts),
            Self::Srp384 => hash::<sha2::Sha384>(parts),
            Self::Srp256 => hash::<sha2::Sha256>(parts),
            Self::Srp224 => hash::<sha2::Sha224>(parts),
            Self::Srp => hash::<Sha1>(parts),
        }
    }
}

fn hash<D: Digest>(parts: &[&[u8]]) -> Vec<u8> {
    parts.iter().fold(D::new(), D::chain_update).finalize().to_vec()
}

fn digest(parts: &[&[u8]]) -> BigUint {
    BigUint::from_bytes_be(&hash::<Sha1>(parts))
}

fn from_hex(text: &[u8]) -> Option<BigUint> {
    BigUint::parse_bytes(text, 16).filter(|_| text.len() <= 2 * PRIME_BYTES + 2)
}

fn to_hex(number: &BigUint) -> Vec<u8> {
    format!("{number:X}").into_bytes()
}

/// A peer's public key. A multiple of the prime would fix the session key whatever the password.
fn public_key(hex: &[u8]) -> Option<BigUint> {
    from_hex(hex).filter(|key| key % &GROUP.prime != BigUint::ZERO)
}

fn power(exponent: &BigUint) -> BigUint {
    GROUP.generator.modpow(exponent, &GROUP.prime)
}

fn secret_exponent() -> BigUint {
    BigUint::from_bytes_be(&rand::random::<[u8; 32]>())
}

/// A login as the server stores it: in capitals, unless it is in double quotes or is no plain identifier.
pub fn account(login: &str) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '$');
    match login.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None if login.chars().all(plain) => login.to_ascii_uppercase(),
        None => login.to_owned(),
    }
}

/// What both ends know once the public keys have crossed.
struct Exchange<'a> {
    account: &'a str,
    salt: &'a [u8],
    client: &'a BigUint,
    server: &'a BigUint,
}

impl Exchange<'_> {
    fn scrambler(&self) -> BigUint {
        digest(&[&self.client.to_bytes_be(), &self.server.to_bytes_be()])
    }

    /// The session key, and the client's proof that it has it.
    fn conclude(&self, plugin: Plugin, shared: &BigUint) -> (Vec<u8>, BigUint) {
        let key = hash::<Sha1>(&[&shared.to_bytes_be()]);
        let (mark, account) = (GROUP.mark.to_bytes_be(), digest(&[self.account.as_bytes()]).to_bytes_be());
        let proof =
            plugin.hash(&[&mark, &account, self.salt, &self.client.to_bytes_be(), &self.server.to_bytes_be(), &key]);
        (key, BigUint::from_bytes_be(&proof))
    }
}

fn password_exponent(account: &str, password: &str, salt: &[u8]) -> BigUint {
    digest(&[salt, &hash::<Sha1>(&[account.as_bytes(), b":", password.as_bytes()])])
}

pub struct Prover {
    secret: BigUint,
    public: BigUint,
}

impl Prover {
    pub fn generate() -> Self {
        let secret = secret_exponent();
        Self { public: power(&secret), secret }
    }

    pub fn public_key(&self) -> Vec<u8> {
        to_hex(&self.public)
    }

    /// The session key and the proof. `None` if the challenge is malformed.
    pub fn answer(
        &self,
        plugin: Plugin,
        account: &str,
        password: &str,
        challenge: &[u8],
    ) -> Option<(Vec<u8>, Vec<u8>)> {
        let (length, rest) = challenge.split_first_chunk()?;
        let (salt, rest) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
        let server = public_key(rest.get(2..)?)?;
        let exchange = Exchange { account, salt, client: &self.public, server: &server };
        let (Group { prime, multiplier, .. }, exponent) = (&*GROUP, password_exponent(account, password, salt));
        let base = (&server + prime - multiplier * power(&exponent) % prime) % prime;
        let (key, proof) =
            exchange.conclude(plugin, &base.modpow(&(&self.secret + exchange.scrambler() * exponent), prime));
        Some((key, to_hex(&proof)))
    }
}

pub struct Verifier {
    /// The salt and our public key, for the client.
    pub challenge: Vec<u8>,
    key: Vec<u8>,
    proof: BigUint,
}

impl Verifier {
    /// `None` if the client's public key is not one.
    pub fn new(plugin: Plugin, account: &str, password: &str, client: &[u8]) -> Option<Self> {
        let (Group { prime, multiplier, .. }, client) = (&*GROUP, public_key(client)?);
        let salt = rand::random::<[u8; 32]>().map(|byte| format!("{byte:02X}")).concat().into_bytes();
        let verifier = power(&password_exponent(account, password, &salt));
        // Drivers disagree on whether a number keeps its leading zeros, so ours has none.
        let (secret, server) = std::iter::repeat_with(secret_exponent)
            .map(|secret| ((multiplier * &verifier + power(&secret)) % prime, secret))
            .find_map(|(public, secret)| (to_hex(&public).len() == 2 * PRIME_BYTES).then_some((secret, public)))?;
        let exchange = Exchange { account, salt: &salt, client: &client, server: &server };
        let shared = (&client * verifier.modpow(&exchange.scrambler(), prime)).modpow(&secret, prime);
        let (key, proof) = exchange.conclude(plugin, &shared);
        let counted = |bytes: &[u8]| [&(bytes.len() as u16).to_le_bytes(), bytes].concat();
        Some(Self { challenge: [counted(&salt), counted(&to_hex(&server))].concat(), key, proof })
    }

    /// The session key, if the proof is right. A proof is good for one attempt, so timing the comparison gains nothing.
    pub fn verify(self, proof: &[u8]) -> Option<Vec<u8>> {
        (from_hex(proof)? == self.proof).then_some(self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log_in(plugin: Plugin, password: &str) -> bool {
        let prover = Prover::generate();
        let verifier = Verifier::new(plugin, "ALICE", "right", &prover.public_key()).unwrap();
        let (key, proof) = prover.answer(plugin, "ALICE", password, &verifier.challenge).unwrap();
        verifier.verify(&proof) == Some(key)
    }

    #[test]
    fn only_the_right_password_gives_the_key() {
        for plugin in Plugin::PREFERRED {
            assert!(log_in(plugin, "right") && !log_in(plugin, "wrong"), "{plugin:?}");
        }
    }

    #[test]
    fn a_public_key_of_zero_is_refused() {
        for key in [b"0", PRIME, b"", b"xyz"] {
            assert!(Verifier::new(Plugin::Srp, "ALICE", "right", key).is_none());
        }
    }

    #[test]
    fn logins_fold_like_identifiers() {
        assert_eq!(["sysdba", "\"Ann\"", "ann.lee"].map(account), ["SYSDBA", "Ann", "ann.lee"]);
    }
}
