# Makes a root and an issuing CA in ca/, with OpenSSL 3.
mkdir -m 700 ca
touch ca/index
echo 01 > ca/crlnumber
cat > ca/ca.cnf <<'END'
NODE = unset

[ca]
default_ca = issuing

[issuing]
certificate = ca/issuing.crt
private_key = ca/issuing.key
database = ca/index
crlnumber = ca/crlnumber
new_certs_dir = ca
rand_serial = yes
unique_subject = no
default_md = sha256
default_days = 3650
default_crl_days = 365
policy = names
x509_extensions = node

[names]
commonName = supplied

[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign, cRLSign
extendedKeyUsage = 1.3.6.1.5.5.7.3.35

[node]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature, keyAgreement
extendedKeyUsage = 1.3.6.1.5.5.7.3.35
subjectAltName = critical, otherName:1.3.6.1.5.5.7.8.11;IA5STRING:${ENV::NODE}
END

for name in root issuing; do
  openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
    -subj "/CN=Mission $name" -keyout ca/$name.key -out ca/$name.csr
done
openssl x509 -req -in ca/root.csr -key ca/root.key \
  -extfile ca/ca.cnf -extensions authority -days 10950 -out ca/root.crt
openssl x509 -req -in ca/issuing.csr -CA ca/root.crt -CAkey ca/root.key \
  -extfile ca/ca.cnf -extensions authority -days 7300 -out ca/issuing.crt
openssl ca -config ca/ca.cnf -gencrl -out ca/issuing.crl
