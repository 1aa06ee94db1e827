# Deployment, StatefulSet or Job.
kind: Deployment
replicas: 1
# Any image with a shell.
image: busybox:1.37
imagePullSecrets: []
serviceAccountName: default
# The secret whose size the app prints.
reads: db/password

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 1000
  runAsGroup: 1000
  seccompProfile:
    type: RuntimeDefault

# The library's values. ../hushfs/values.yaml has them all.
hushfs:
  image:
    repository: registry.example.com/hushfs
  vault:
    existingSecret: app-vault
  passphrase:
    existingSecret: app-passphrase
  rules:
    - path: "db/**"
      uid: [1000]
      access: [list, read]
