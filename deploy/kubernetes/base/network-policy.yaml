# Agents hear only the center and call nobody. Metrics are open to namespaces labelled
# paracal-metrics=true, and the center to pods of this namespace labelled paracal-client=true.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: paracal-agents
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: paracal
      app.kubernetes.io/component: agent
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: paracal
              app.kubernetes.io/component: center
      ports: [{port: 7401}]
    - from:
        - namespaceSelector:
            matchLabels: {paracal-metrics: "true"}
      ports: [{port: 7420}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: paracal-center
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: paracal
      app.kubernetes.io/component: center
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {paracal-client: "true"}
      ports: [{port: 7400}]
    - from:
        - namespaceSelector:
            matchLabels: {paracal-metrics: "true"}
      ports: [{port: 7420}]
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: paracal
              app.kubernetes.io/component: agent
      ports: [{port: 7401}]
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
