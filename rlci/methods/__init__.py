"""The statistical methods. Each follows the protocol in `rlci.core.protocol`."""
