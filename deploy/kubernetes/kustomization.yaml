# Bring your own PostgreSQL, Redis, bucket and default storage class, name your images below, and make two secrets:
#   kubectl create secret generic polytomo-pool --from-env-file=pool.env
#       POLYTOMO_DATABASE_URL, POLYTOMO_BROKER_URL, POLYTOMO_STORE_URL and the AWS_ variables
#   kubectl create secret generic polytomo-api --from-env-file=api.env
#       POLYTOMO_TOKENS, and any of POLYTOMO_ADMINS, POLYTOMO_DESTINATIONS, POLYTOMO_PRIORITY_CAPS, POLYTOMO_RETENTION_DAYS
#   kubectl apply -k deploy/kubernetes
# For weights of your own, mount one volume in every pod, and name it in POLYTOMO_WEIGHTS_DIR.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [api.yaml, workers.yaml]
images:
  - {name: polytomo, newName: registry.example/polytomo, newTag: 0.2.0}
  - {name: polytomo-gpu, newName: registry.example/polytomo-gpu, newTag: 0.2.0}
patches:
  - {path: confined.yaml, target: {kind: Deployment}}
